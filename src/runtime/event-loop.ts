import { type Clock, RealClock } from "../scheduler/clock.ts";
import { threadContext } from "../core/context.ts";
import { alwaysStarted, type Coroutine } from "../core/coroutine.ts";
import { provideAmbientScope } from "../core/current.ts";
import { RuntimeError } from "../base/errors.ts";
import { type Future, Listener } from "../core/future.ts";
import { checkOptions } from "../base/options.ts";
import { Scope } from "../core/scope.ts";
import { currentTask } from "../core/task.ts";
import type { ResultOf } from "../core/work.ts";
import { ensureFuture, type Waitable } from "../tasks/ensure-future.ts";
import { finaliseAsyncGenerators } from "./shutdown.ts";
import { ThreadLoop } from "./thread-loop.ts";
import type { DriverChoice } from "./choose-driver.ts";

export interface LoopOptions {
  /** Forces a driver. By default `ASYNCIO_DRIVER` does, or else the best one that works here is used. */
  driver?: DriverChoice | null;
  /** @internal */
  clock?: Clock;
}

export function refuseInsideTask(caller: string): void {
  const task = currentTask();
  if (task === undefined || task.loop.closed) return;
  throw new RuntimeError(`${caller} cannot be called inside ${task.label()}: await the work, or use createTask()`);
}

/** An event loop, embedded in Node's own. Most programs need only `run()`. */
export class EventLoop extends ThreadLoop {
  constructor(options?: LoopOptions | null) {
    super(options?.clock ?? new RealClock(), options?.driver ?? undefined);
    if (options?.clock === undefined) checkOptions("newEventLoop", options, { driver: true });
  }

  /** Runs the loop until `waitable` is done, and gives its result. */
  async runUntilComplete<W extends Waitable>(waitable: W): Promise<ResultOf<W>> {
    this.requireStartable();
    if (currentTask()?.loop !== this) refuseInsideTask("runUntilComplete()");
    const future = ensureFuture(waitable, { loop: this });
    if (await this.runUntilDone(future)) return future.result();
    throw new RuntimeError("the event loop was stopped before its work was done");
  }

  /** @internal False if something else stopped the loop first. */
  async runUntilDone(future: Future<unknown>): Promise<boolean> {
    // The listener may already be queued when something else stops the loop. It must not stop the next run.
    let running = true;
    const listener = new Listener(future, () => running && this.stop());
    await this.runForever();
    running = false;
    listener.stop();
    return future.done();
  }

  /**
   * Finalises the async generators that the library was given and has not finished, so that their `finally` blocks
   * run. JavaScript gives no way to find the others.
   *
   * If cancelled: their cleanup is cancelled.
   */
  shutdownAsyncGens(): Coroutine<void> {
    return alwaysStarted(finaliseAsyncGenerators(this));
  }
}

/** A new loop that is not running. */
export function newEventLoop(options?: LoopOptions | null): EventLoop {
  return new EventLoop(options);
}

provideAmbientScope(() => {
  const loop = new EventLoop();
  loop.becomeAmbient();
  return new Scope(loop, undefined, threadContext);
});
