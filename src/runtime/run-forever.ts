import { currentScope, getRunningLoop } from "../core/current.ts";
import { requireFunction, RuntimeError, show } from "../base/errors.ts";
import { Latch } from "../core/latch.ts";
import { createTask, currentTask } from "../core/task.ts";
import type { CallbackScope } from "../core/cancellation/callback-scope.ts";
import type { Steps } from "../core/strand.ts";
import { shieldRequests } from "../http/own-listen.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { Runner, type RunOptions } from "./runner.ts";
import { coreOf } from "../core/loop/loop-facade.ts";

/** A task of its own, so that shutdown's time limit applies. */
function* cancelAll(requests: CallbackScope): Steps<void> {
  const ended = new Latch(() => "the handlers of HTTP requests");
  requests.onDrained({ run: () => ended.open() });
  requests.cancelFor(requests.newCause("shutdown"));
  yield* uncancellable(ended);
  requests.close();
}

/**
 * Runs an async generator function up to its one `yield`, waits for SIGINT, SIGTERM, the `signal` option or
 * `loop.stop()`, and then runs the rest, while HTTP requests in progress go on. It then shuts down as `run()` does, and resolves.
 *
 * The signal leaves requests alone, so `await app.close()` after the `yield` lets them finish. If the generator itself
 * called `listen()`, the signal does cancel the waits of upgraded connections, and the end of the generator cancels the
 * requests that are left.
 */
export async function runForever(
  service: () => AsyncGenerator<void, unknown, void>,
  options?: RunOptions | null,
): Promise<void> {
  requireFunction(service, "the argument of runForever()");
  const runner = new Runner(options, "runForever");
  const stopped = new Latch(() => "a signal or loop.stop()");

  async function main(): Promise<void> {
    // The signal cancels this task, and the rest of the generator is what drains a server's requests.
    const requests = shieldRequests(currentScope());
    try {
      await runGenerator();
    } finally {
      if (requests.drained) requests.close();
      else createTask(cancelAll(requests), { name: "HTTP requests", eagerStart: true });
    }
  }

  async function runGenerator(): Promise<void> {
    const generator = service();
    if (typeof generator?.[Symbol.asyncIterator] !== "function") {
      throw new TypeError(`runForever() takes an async function* with one yield, but it gave ${show(generator)}`);
    }
    // If it breaks the rules below, shutdown runs its finally blocks.
    const loop = coreOf(getRunningLoop());
    loop.holdAsyncGenerator(generator);
    const setUp = await generator.next();
    if (setUp.done === true) throw new RuntimeError("the generator of runForever() must yield once, or use run()");
    if (setUp.value !== undefined) {
      throw new RuntimeError(
        `the generator of runForever() must use a bare yield, but it yielded ${show(setUp.value)}`,
      );
    }
    try {
      await stopped;
    } catch {
      currentTask()!.uncancel();
    }
    if ((await generator.next()).done !== true) throw new RuntimeError("the generator of runForever() yielded twice");
    loop.releaseAsyncGenerator(generator);
  }

  try {
    await runner.runMain(main, { thenClose: true, onStopped: () => stopped.open() });
  } finally {
    stopped.close();
  }
}
