import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { CancelledError, createTask, getRunningLoop, sleep, timeout, TimeoutError, wait } from "asyncio-ts";

/** A promise that the library knows nothing of, on the loop's clock. */
export function foreign(delay, value) {
  return new Promise((resolve) => getRunningLoop().callLater(delay, resolve, value));
}

export function deferred() {
  const parts = {};
  parts.promise = new Promise((resolve, reject) => Object.assign(parts, { resolve, reject }));
  return parts;
}

/** Runs `work` as a task, and cancels that after `delay`. Gives how it ended, and how long after its start. */
export async function cancelAfter(delay, work) {
  const began = getRunningLoop().time();
  const task = createTask(work);
  await sleep(delay);
  task.cancel();
  await wait([task]);
  return [task.cancelled() ? "cancelled" : (task.exception() ?? task.result()), getRunningLoop().time() - began];
}

/**
 * Checks that `call` stops for a cancelled task and for a timeout, throws once, and lets `finally` wait.
 * It is given a function to call when it is under way, and is cancelled a moment after that.
 */
export async function stopsExactly(call, cleanUp = () => sleep(0.001)) {
  let cleanUps = 0;
  const work = (stop) => async (control) => {
    try {
      await call(() => getRunningLoop().callLater(0.02, stop, control));
    } finally {
      await cleanUp();
      await sleep(0.001);
      cleanUps++;
    }
  };
  const expire = (control) => control.expired() || control.reschedule(0);
  await assert.rejects(timeout(null, work(expire)), TimeoutError);
  const task = createTask(work(() => task.cancel()));
  await assert.rejects(task, CancelledError);
  assert.deepEqual([task.cancelled(), cleanUps], [true, 2]);
}

/** Cleanup that begins with a foreign promise leaves no evidence, so only an exact form gets through it. */
export const afterForeignCleanUp = () => nodeSleep(2);

/** Lets a timeout's deadline fall while the caller waits for something that cannot be cancelled. */
export async function expireNow(control) {
  // The global timer, since instrumenting makes `nodeSleep` cancellable.
  const pause = () => new Promise((resolve) => setTimeout(resolve, 1));
  control.reschedule(0);
  while (!control.expired()) await pause();
  await pause();
}
