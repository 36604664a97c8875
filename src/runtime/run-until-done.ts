import { RuntimeError } from "../base/errors.ts";
import { type Future, Listener } from "../core/future.ts";
import { currentTask } from "../core/task.ts";

export function refuseInsideTask(caller: string): void {
  const task = currentTask();
  if (task === undefined || task.loop.closed) return;
  throw new RuntimeError(`${caller} cannot be called inside ${task.label()}: await the work, or use createTask()`);
}

/** False if something else stopped the loop first. */
export async function runUntilDone(
  loop: { runForever(): Promise<void>; stop(): void },
  future: Future<unknown>,
): Promise<boolean> {
  // The listener may already be queued when something else stops the loop. It must not stop the next run.
  let running = true;
  const listener = new Listener(future, () => running && loop.stop());
  await loop.runForever();
  running = false;
  listener.stop();
  return future.done();
}
