/** Two ways in which V8's garbage collector slows a server down. Both remedies change speed and nothing else. */
import { executionAsyncResource } from "node:async_hooks";
import { nextTick } from "../base/real-timers.ts";
import { outsideScopes } from "../core/current.ts";
import { NODE_MAJOR } from "./sockets/node-internals.ts";

const kept: unknown[] = [];

/**
 * Before Node 24, a full collection that finds no `process.nextTick` pending drops the hidden class of Node's tick objects,
 * and from then on each is built on a slow path. That happens to a server that idles for ten seconds, and each response
 * of Node's has several ticks. So one such object is kept for good.
 */
export function keepTicksFast(): void {
  if (kept[0] !== undefined || NODE_MAJOR >= 24) return;
  outsideScopes(() => nextTick(() => (kept[0] = executionAsyncResource())));
}

/** The size of each piece of garbage, in array elements of 8 bytes, and the bytes of a body that it stands for. */
const [GARBAGE_LENGTH, BYTES_FOR_EACH] = [2048, 40 * 1024];
/** Smaller pieces come with enough garbage of their own. */
const SMALLEST_COUNTED = 8 * 1024;
let unaccounted = 0;

/**
 * Node's parser puts each piece of a body in memory outside the heap. An upload allocates almost nothing inside it, so
 * no minor collection comes to free those pieces, and V8 runs a full one for every 64 MB. Its cost grows with the whole
 * heap. Two fifths as much garbage inside the heap brings a minor one first.
 */
export function encourageMinorCollection(bodyBytes: number): void {
  if (!(bodyBytes >= SMALLEST_COUNTED)) return;
  for (unaccounted += bodyBytes; unaccounted >= BYTES_FOR_EACH; unaccounted -= BYTES_FOR_EACH)
    kept[1] = new Array(GARBAGE_LENGTH);
}
