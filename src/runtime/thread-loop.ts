import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { callInScope } from "../core/current.ts";
import { threadContext } from "../core/context.ts";
import { escapeControls, RuntimeError, show } from "../base/errors.ts";
import type { EventLoop } from "../core/event-loop-type.ts";
import type { Future } from "../core/future.ts";
import { Scope } from "../core/scope.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { isThenable, type ResultOf } from "../core/work.ts";
import { ensureFuture } from "../tasks/ensure-future.ts";
import { ConcurrentFuture, wrapDescribed } from "../threads/concurrent-future.ts";
import type { Executor } from "../threads/executor.ts";
import { type AnyFunction, requireJob, type ThreadFunction } from "../threads/job.ts";
import { type LoopHandle, Offer } from "../threads/handles/loop-handle.ts";
import { PoolExecutor, ThreadPoolExecutor } from "../threads/pool-executor.ts";
import { SystemLoop } from "./system-loop.ts";

function requireExecutor(executor: Executor): Executor {
  if (typeof executor?.submit === "function" && typeof executor.shutdown === "function") return executor;
  throw new TypeError(
    `an Executor has submit() and shutdown(), and ${show(executor)} does not; null means the default`,
  );
}

/** The loop's executors, and its door for other threads. */
export abstract class ThreadLoop extends SystemLoop {
  #defaultExecutor: Executor | undefined;
  #defaultShutDown = false;

  /**
   * Runs a job in `executor`, or with `null` in the default one.
   *
   * If cancelled: a queued job is removed, and a running async one is cancelled in its worker. This does not wait for it.
   */
  runInExecutor<F extends AnyFunction>(
    executor: Executor | null | undefined,
    job: ThreadFunction<F>,
    ...args: Parameters<F>
  ): Future<ResultOf<F>> {
    this.requireOpen();
    requireJob(job);
    const loop = this as ThreadLoop as EventLoop;
    const future: unknown = requireExecutor(executor ?? this.#default()).submit(job, ...args);
    if (future instanceof ConcurrentFuture) {
      return wrapDescribed(future as ConcurrentFuture<ResultOf<F>>, loop, `the job ${escapeControls(job.exportName)}`);
    }
    if (isThenable(future)) return ensureFuture(future, { loop }) as Future<never>;
    throw new TypeError(`an Executor's submit() must give a ConcurrentFuture, not ${show(future)}`);
  }

  /** The loop shuts it down on leaving `run()`. */
  setDefaultExecutor(executor: Executor): void {
    this.#defaultExecutor = requireExecutor(executor);
    if (executor instanceof PoolExecutor) executor.life.ownedByLoop = true;
    // A pool made on this loop is tracked already; for any other executor this is how shutdown reaches it.
    const resource = {
      shutDown: () => {
        const untrack = (): void => this.untrack(resource);
        void Promise.resolve(executor.shutdown({ cancelFutures: true }))
          .finally(untrack)
          .catch((exception: unknown) => {
            this.callExceptionHandler({ message: "Exception in the default executor's shutdown()", exception });
          });
      },
      destroy: () => void executor.shutdown({ wait: false, cancelFutures: true }),
      leftOpen: () => false,
      toString: () => "The default executor",
    };
    if (!(executor instanceof PoolExecutor && this.resources.has(executor.life))) this.track(resource);
  }

  /**
   * Waits for the default executor's jobs, and stops its workers. It cannot be used afterwards.
   *
   * If cancelled: only this wait ends.
   */
  shutdownDefaultExecutor(): Coroutine<void> {
    return this.own(() => this.#shutDownDefault());
  }

  /** Offers `functions` to other threads, for `callSoonThreadsafe` and `runCoroutineThreadsafe`, until the loop closes. */
  threadsafeHandle<Functions extends Record<string, AnyFunction>>(functions: Functions): LoopHandle<Functions> {
    this.requireOpen();
    return new Offer(this, functions).handle;
  }

  *#shutDownDefault(): Steps<void> {
    this.#defaultShutDown = true;
    const finished = this.#defaultExecutor?.shutdown();
    if (isThenable(finished)) yield* ensureFuture(finished);
  }

  #default(): Executor {
    if (this.#defaultShutDown) throw new RuntimeError("the default executor has been shut down");
    if (this.#defaultExecutor === undefined) {
      this.setDefaultExecutor(callInScope(new Scope(this, undefined, threadContext), () => new ThreadPoolExecutor()));
    }
    return this.#defaultExecutor!;
  }
}

function* inDefaultExecutor<F extends AnyFunction>(job: ThreadFunction<F>, args: Parameters<F>): Steps<ResultOf<F>> {
  return yield* (currentStrand().scope.loop as EventLoop).runInExecutor(undefined, job, ...args);
}

/**
 * Runs a job on a thread of the loop's default executor, which has one for each core.
 *
 * If cancelled: as `loop.runInExecutor`.
 */
export function toThread<F extends AnyFunction>(
  job: ThreadFunction<F>,
  ...args: Parameters<F>
): Coroutine<ResultOf<F>> {
  return fromSteps(inDefaultExecutor(job, args));
}
