/** What happens on leaving `run()`. */
import type { BaseLoop } from "../core/base-loop.ts";
import { formatSeconds } from "../base/duration.ts";
import { TimeoutError } from "../base/errors.ts";
import { Latch } from "../core/latch.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { timeout } from "../tasks/timeout.ts";
import { watchFutures } from "../tasks/wait.ts";

function otherTasks(loop: BaseLoop): Task<unknown>[] {
  const { task: self } = currentStrand().scope;
  return [...loop.tasks].filter((task) => task !== self);
}

function* cancelTasks(loop: BaseLoop): Steps<void> {
  // Cleanup may start tasks of its own, which are cancelled in the next round if they outlive it.
  for (let tasks = otherTasks(loop); tasks.length > 0; tasks = otherTasks(loop)) {
    for (const task of tasks) task.cancel();
    yield* watchFutures(tasks);
    for (const resource of loop.resources) resource.stopAccepting?.();
  }
}

export function* finaliseAsyncGenerators(loop: BaseLoop): Steps<void> {
  const closing = [...loop.asyncGenerators].map((generator) => loop.createTask(async () => generator.return?.()));
  loop.asyncGenerators.clear();
  try {
    yield* watchFutures(closing);
  } finally {
    for (const task of closing) task.cancel();
  }
}

function* closeResources(loop: BaseLoop): Steps<void> {
  for (const resource of loop.resources) loop.reportIfLeftOpen(resource);
  const allClosed = new Latch(() => `${loop.resources.size} resources to close`);
  loop.onResourcesClosed = () => allClosed.open();
  for (const resource of [...loop.resources]) resource.shutDown();
  if (loop.resources.size > 0) yield* allClosed;
}

/** Gives each stage `patience` seconds, then names what refuses to end and moves on. */
export function* shutDown(loop: BaseLoop, patience: number): Steps<void> {
  loop.shuttingDown = true;
  const limit = `${formatSeconds(patience)} (shutdownTimeout)`;
  // Closing a resource calls protocols back, and they may start tasks, so tasks are cancelled once more at the end.
  for (const stage of [cancelTasks, finaliseAsyncGenerators, closeResources, cancelTasks]) {
    try {
      yield* timeout(patience, stage(loop));
    } catch (error) {
      if (!(error instanceof TimeoutError)) throw error;
      if (stage === closeResources) abandonResources(loop, limit);
      else abandonTasks(loop, limit);
    }
  }
}

function abandonTasks(loop: BaseLoop, limit: string): void {
  for (const task of otherTasks(loop)) {
    const waits = task.waits().map((strand) => strand.blocker!.describe());
    const message = `${task.label()} did not end within ${limit}; it waits for ${waits.join(", ") || "a foreign promise"}`;
    loop.callExceptionHandler({ message, task });
    loop.tasks.delete(task);
  }
}

function abandonResources(loop: BaseLoop, limit: string): void {
  for (const resource of [...loop.resources]) {
    loop.callExceptionHandler({ message: `${resource.toString()} did not close within ${limit}`, transport: resource });
    resource.destroy();
    loop.untrack(resource);
  }
}
