import { queueMicrotask } from "../../base/real-timers.ts";

/**
 * Lets a pool's thread put off its own killing, for the moments at which that would do harm: koffi aborts the process
 * if its thread is terminated while it makes JavaScript objects, and a descriptor that is not yet tracked leaks.
 *
 * The two threads share two numbers of milliseconds: how long the thread asks for, and how long its killer has waited.
 * Each writes its own and then reads the other's, so at least one of them sees that the time is up. The killer then
 * terminates the thread, and the thread stands still until it does.
 */

const [ASKED, WAITED] = [0, 1];

/** The delays that a thread may ask for. The job's own code can run during the shorter two, so they must be able to run out. */
export const KILL_DELAY_MS = { handover: 100, importing: 1000, native: 10_000 };

export type KillGuard = Int32Array;

let guard: KillGuard | undefined;
const holds: number[] = [];
let handingOver = false;

/** A thread begins by importing the library. */
export function newKillGuard(): KillGuard {
  return new Int32Array(new SharedArrayBuffer(8)).fill(KILL_DELAY_MS.importing, ASKED, ASKED + 1);
}

/** For the killer, who asks again until it is true. From the first call on, the kill cannot be called off. */
export function mayKill(shared: KillGuard, waitedMs: number): boolean {
  const waited = Math.max(Math.floor(waitedMs) + 1, Atomics.load(shared, WAITED));
  Atomics.store(shared, WAITED, waited);
  return waited > Atomics.load(shared, ASKED);
}

export function useKillGuard(shared: KillGuard): void {
  guard = shared;
  publish(shared);
}

function publish(shared: KillGuard): void {
  const asked = Math.max(0, ...holds);
  const before = Atomics.exchange(shared, ASKED, asked);
  if (Atomics.load(shared, WAITED) <= Math.min(before, asked)) return;
  Atomics.store(shared, ASKED, 0);
  for (;;) Atomics.wait(shared, ASKED, 0);
}

function release(delayMs: number): void {
  holds.splice(holds.lastIndexOf(delayMs), 1);
  publish(guard!);
}

function hold(delayMs: number): void {
  holds.push(delayMs);
  publish(guard!);
}

/** `action` is short, and runs none of the user's code. */
export function unkillable<T>(action: () => T): T {
  if (guard === undefined) return action();
  hold(KILL_DELAY_MS.native);
  try {
    return action();
  } finally {
    release(KILL_DELAY_MS.native);
  }
}

/** Gives the running code time to pass an untracked descriptor on to Node, or to close it. */
export function allowForHandover(): void {
  if (guard === undefined || handingOver) return;
  handingOver = true;
  hold(KILL_DELAY_MS.handover);
  queueMicrotask(() => {
    handingOver = false;
    release(KILL_DELAY_MS.handover);
  });
}

/** A thread that ends in the middle of an import leaks the file that Node was opening. */
export async function allowForImport<T>(load: () => Promise<T>): Promise<T> {
  if (guard === undefined) return load();
  hold(KILL_DELAY_MS.importing);
  try {
    return await load();
  } finally {
    release(KILL_DELAY_MS.importing);
  }
}
