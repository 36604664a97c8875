/** Ways in which the freeing of memory slows a server down. No remedy changes what the program sees. */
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
let unaccounted = 0;

/**
 * Node's parser puts each piece of a body in memory outside the heap. An upload allocates almost nothing inside it, so
 * no minor collection comes to free those pieces, and V8 runs a full one for every 64 MB. Its cost grows with the whole
 * heap. Two fifths as much garbage inside the heap brings a minor one first.
 */
function encourageMinorCollection(bodyBytes: number): void {
  for (unaccounted += bodyBytes; unaccounted >= BYTES_FOR_EACH; unaccounted -= BYTES_FOR_EACH)
    kept[1] = new Array(GARBAGE_LENGTH);
}

const LARGE_BLOCK = 16 * 1024 * 1024;
let bytesUntilBlock = LARGE_BLOCK;

/**
 * A collection frees many pieces at once. glibc then gives their memory back to the kernel, and the next pieces fault it
 * in again, page by page. But it keeps up to twice the largest block that has ever been freed (see M_MMAP_THRESHOLD in
 * mallopt(3)). So a server that takes large uploads drops one such block, whose pages it never touches.
 */
function keepFreedMemory(bodyBytes: number): void {
  if (bytesUntilBlock <= 0 || (bytesUntilBlock -= bodyBytes) > 0) return;
  try {
    Buffer.allocUnsafeSlow(LARGE_BLOCK);
  } catch {
    // With no address space to spare, uploads stay as they are. The parser's callbacks must not throw.
  }
}

/** Smaller pieces come with enough garbage of their own. */
const SMALLEST_COUNTED = 8 * 1024;

/** Call it for each piece of a request's body. */
export function countUpload(bodyBytes: number): void {
  if (!(bodyBytes >= SMALLEST_COUNTED)) return;
  encourageMinorCollection(bodyBytes);
  keepFreedMemory(bodyBytes);
}
