import { nameError, RuntimeError } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";
import type { ResultOf } from "../core/work.ts";
import type { ConcurrentFuture } from "./concurrent-future.ts";
import type { AnyFunction, ThreadFunction } from "./job.ts";

/** A job's worker exited, crashed or ran out of memory. The pool replaces the worker, and other jobs go on. */
export class BrokenExecutorError extends RuntimeError {
  static {
    nameError(this, "BrokenExecutorError");
  }
}

export interface ShutdownOptions {
  /** Whether the result waits for the workers to end. It does by default. */
  wait?: boolean | null;
  /** Cancels the jobs that are queued, and the async ones that are running. */
  cancelFutures?: boolean | null;
}

export const SHUTDOWN_OPTIONS: OptionNames<ShutdownOptions> = { wait: true, cancelFutures: true };

/** Runs jobs somewhere else. Implement it, or extend it, to give `runInExecutor` a place of your own. */
export abstract class Executor {
  /** Takes a job to run with `args`, and gives the future of its result. */
  abstract submit<F extends AnyFunction>(job: ThreadFunction<F>, ...args: Parameters<F>): ConcurrentFuture<ResultOf<F>>;

  /** Takes no more jobs. It acts at once; the result says when it has finished. */
  abstract shutdown(options?: ShutdownOptions | null): PromiseLike<void> | void;
}
