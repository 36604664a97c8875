/** What happens on leaving `run()`. */
import { formatSeconds } from "../base/duration.ts";
import { Latch } from "../core/latch.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { finishesWithin } from "../tasks/timeout.ts";
import { watchFutures } from "../tasks/wait.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

function otherTasks(loop: LoopCore): Task<unknown>[] {
  const { task: self } = currentStrand().scope;
  return [...loop.tasks].filter((task) => task !== self);
}

/** Requests in progress may need any task: their own, or a worker behind a queue. So none is cancelled before they end. */
function* finishRequests(loop: LoopCore): Steps<void> {
  const finishing = [...loop.resources].flatMap((resource) =>
    resource.finishRequests
      ? [loop.facade.createTask(resource.finishRequests(), { name: `${resource.toString()}'s shutdown` })]
      : [],
  );
  yield* watchFutures(finishing);
}

function* cancelTasks(loop: LoopCore): Steps<void> {
  // Cleanup may start tasks of its own, which are cancelled in the next round if they outlive it.
  for (let tasks = otherTasks(loop); tasks.length > 0; tasks = otherTasks(loop)) {
    for (const task of tasks) task.cancelBecause("shutdown");
    yield* watchFutures(tasks);
    for (const resource of loop.resources) resource.stopAccepting?.();
  }
}

export function* finaliseAsyncGenerators(loop: LoopCore): Steps<void> {
  const closing = loop
    .takeAsyncGenerators()
    .map((generator) => loop.facade.createTask(async () => generator.return?.()));
  try {
    yield* watchFutures(closing);
  } finally {
    for (const task of closing) task.cancelBecause("shutdown");
  }
}

function* closeResources(loop: LoopCore): Steps<void> {
  const allClosed = new Latch(() => `${loop.resources.size} resources to close`);
  loop.resources.shutDownAll(() => allClosed.open());
  if (loop.resources.size > 0) yield* allClosed;
}

/** Gives each stage `stageTimeout` seconds, then names what refuses to end and moves on. */
export function* shutDown(loop: LoopCore, stageTimeout: number): Steps<void> {
  loop.beginShutdown();
  const limit = `${formatSeconds(stageTimeout)} (shutdownTimeout)`;
  const servesRequests = [...loop.resources].some((resource) => resource.finishRequests !== undefined);
  // What is left is cancelled next, and named if it stays.
  if (servesRequests) yield* finishesWithin(stageTimeout, finishRequests(loop));
  // Closing a resource calls protocols back, and they may start tasks, so tasks are cancelled once more at the end.
  for (const stage of [cancelTasks, finaliseAsyncGenerators, closeResources, cancelTasks]) {
    if (yield* finishesWithin(stageTimeout, stage(loop))) continue;
    if (stage === closeResources) abandonResources(loop, limit);
    else abandonTasks(loop, limit);
  }
}

function abandonTasks(loop: LoopCore, limit: string): void {
  for (const task of otherTasks(loop)) {
    const waits = task.waits().map((strand) => strand.blocker!.describe());
    const message = `${task.label()} did not end within ${limit}; it waits for ${waits.join(", ") || "a foreign promise"}`;
    loop.facade.callExceptionHandler({ message, task });
    loop.releaseTask(task);
  }
}

function abandonResources(loop: LoopCore, limit: string): void {
  for (const resource of [...loop.resources]) {
    loop.facade.callExceptionHandler({
      message: `${resource.toString()} did not close within ${limit}`,
      transport: resource,
    });
    resource.destroy();
    loop.resources.untrack(resource);
  }
}
