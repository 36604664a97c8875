import type { LoopCore } from "../core/loop/loop-core.ts";

/** Its multiples, less their whole parts, spread evenly from 0 to 1 and never repeat. */
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

const draws = new WeakMap<LoopCore, number>();

/** From 0 up to 1. A simulation gets a fixed sequence, so that its seed, which orders the tasks, decides who gets which. */
export function jitter(loop: LoopCore): number {
  if (loop.witness === undefined) return Math.random();
  const count = (draws.get(loop) ?? 0) + 1;
  draws.set(loop, count);
  return (count * GOLDEN_RATIO) % 1;
}
