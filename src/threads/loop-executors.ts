import { escapeControls, RuntimeError, show } from "../base/errors.ts";
import { threadContext } from "../core/context.ts";
import { callInScope } from "../core/current.ts";
import type { Future } from "../core/future.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { Scope } from "../core/scope.ts";
import type { Steps } from "../core/strand.ts";
import { isThenable, type ResultOf } from "../core/work.ts";
import { ensureFuture } from "../tasks/ensure-future.ts";
import { ConcurrentFuture, wrapDescribed } from "./concurrent-future.ts";
import type { Executor } from "./executor.ts";
import { type AnyFunction, requireJob, type ThreadFunction } from "./job.ts";
import { ThreadPoolExecutor } from "./pool-executor.ts";
import { PoolLife } from "./pool-life.ts";

export function requireExecutor(executor: Executor): Executor {
  if (typeof executor?.submit === "function" && typeof executor.shutdown === "function") return executor;
  throw new TypeError(
    `an Executor has submit() and shutdown(), and ${show(executor)} does not; null means the default`,
  );
}

/** The public loop, whose method a program may replace. */
interface ExecutorsFacade {
  setDefaultExecutor(executor: Executor): void;
}

/** Runs a loop's jobs in executors, and keeps its default one. */
export class LoopExecutors {
  readonly #loop: LoopCore;
  readonly #facade: ExecutorsFacade;
  #defaultExecutor: Executor | undefined;
  #defaultShutDown = false;

  constructor(loop: LoopCore, facade: ExecutorsFacade) {
    this.#loop = loop;
    this.#facade = facade;
  }

  run<F extends AnyFunction>(
    executor: Executor | null | undefined,
    job: ThreadFunction<F>,
    args: Parameters<F>,
  ): Future<ResultOf<F>> {
    this.#loop.requireOpen();
    requireJob(job);
    const loop = this.#loop.publicLoop;
    const future: unknown = requireExecutor(executor ?? this.#default()).submit(job, ...args);
    if (future instanceof ConcurrentFuture) {
      return wrapDescribed(future as ConcurrentFuture<ResultOf<F>>, loop, `the job ${escapeControls(job.exportName)}`);
    }
    if (isThenable(future)) return ensureFuture(future, { loop }) as Future<never>;
    throw new TypeError(`an Executor's submit() must give a ConcurrentFuture, not ${show(future)}`);
  }

  setDefault(executor: Executor): void {
    this.#defaultExecutor = requireExecutor(executor);
    const life = "life" in executor && executor.life instanceof PoolLife ? executor.life : undefined;
    life?.leaveToLoop();
    // A pool made on this loop is tracked already; for any other executor this is how shutdown reaches it.
    const resource = {
      shutDown: () => {
        const untrack = (): void => this.#loop.resources.untrack(resource);
        void Promise.resolve(executor.shutdown({ cancelFutures: true }))
          .finally(untrack)
          .catch((exception: unknown) => {
            this.#loop.facade.callExceptionHandler({
              message: "Exception in the default executor's shutdown()",
              exception,
            });
          });
      },
      destroy: () => void executor.shutdown({ wait: false, cancelFutures: true }),
      leftOpen: () => false,
      toString: () => "The default executor",
    };
    if (life === undefined || !this.#loop.resources.has(life)) this.#loop.resources.track(resource);
  }

  *shutDownDefault(): Steps<void> {
    this.#defaultShutDown = true;
    const finished = this.#defaultExecutor?.shutdown();
    if (isThenable(finished)) yield* ensureFuture(finished);
  }

  #default(): Executor {
    if (this.#defaultShutDown) throw new RuntimeError("the default executor has been shut down");
    if (this.#defaultExecutor === undefined) {
      this.#facade.setDefaultExecutor(
        callInScope(new Scope(this.#loop, undefined, threadContext), () => new ThreadPoolExecutor()),
      );
    }
    return this.#defaultExecutor!;
  }
}
