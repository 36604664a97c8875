import { RuntimeError, show } from "../../base/errors.ts";
import type { AsyncContext } from "../../core/current.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { Steps } from "../../core/strand.ts";
import { BrokenExecutorError, type Executor } from "../../threads/executor.ts";
import type { AnyFunction, ThreadFunction } from "../../threads/job.ts";
import type { Outcome } from "../../threads/messages/messages.ts";
import { TaskHost } from "../../threads/workers/task-host.ts";
import { callbackAsyncContext } from "../../transports/base-transport.ts";
import { packForQueue } from "../format/payloads.ts";
import { CANCELLATIONS_KEPT } from "../settings.ts";

/** The only jobs that a worker runs, by name. */
export type Catalogue = ReadonlyMap<string, { job: ThreadFunction; call: AnyFunction }>;

/** How a run ended when that was the worker's doing, so that another attempt may do better. */
export interface GivenUp {
  kind: "givenUp";
  reason: string;
}

interface Run {
  readonly jobId: string;
  readonly end: (outcome: Outcome | GivenUp) => void;
  /** Why the worker cancelled it, if it did. */
  interruption?: string;
  /** What the executor said, if its thread or process died. */
  breakage?: string;
}

export const STOPPED = "its worker was stopped, and the job outlasted its grace";

/** Runs a worker's jobs as tasks, and cancels them. It knows nothing of Redis. */
export class JobRunner {
  readonly #loop: LoopCore;
  readonly #catalogue: Catalogue;
  readonly #executor: Executor | undefined;
  readonly #asyncContext: AsyncContext;
  readonly #host: TaskHost;
  /** By a number of their own, since a job whose lock was lost can come back while its first run cleans up. */
  readonly #runs = new Map<number, Run>();
  /** Requests can come before their jobs do. Oldest first. */
  readonly #cancelled = new Set<string>();
  readonly #onIdle: (() => void)[] = [];
  #lastId = 0;

  constructor(loop: LoopCore, catalogue: Catalogue, executor: Executor | undefined) {
    this.#loop = loop;
    this.#catalogue = catalogue;
    this.#executor = executor;
    this.#asyncContext = callbackAsyncContext(loop);
    this.#host = new TaskHost(loop, { send: (outcome) => this.#ended(outcome), packThrown: packForQueue }, false);
  }

  run(jobId: string, name: string, args: never[]): Promise<Outcome | GivenUp> {
    const id = ++this.#lastId;
    if (this.#cancelled.has(jobId)) return Promise.resolve({ kind: "cancelled", id, message: "" });
    return new Promise((end) => {
      const run: Run = { jobId, end };
      this.#runs.set(id, run);
      this.#asyncContext.runInAsyncScope(() => this.#host.start(id, () => this.#call(run, name, args), name, true));
    });
  }

  /** Resolves when no job is running. */
  async whenIdle(): Promise<void> {
    if (this.#runs.size > 0) await new Promise<void>((resolve) => this.#onIdle.push(resolve));
  }

  /** At its caller's request. */
  cancel(jobId: string): void {
    if (this.#cancelled.has(jobId)) return;
    this.#cancelled.add(jobId);
    if (this.#cancelled.size > CANCELLATIONS_KEPT) this.#cancelled.delete(this.#cancelled.values().next().value!);
    for (const [id, run] of this.#runs) if (run.jobId === jobId) this.#stop(id, run);
  }

  /** Cancels the runs of one job, or else all, for a reason of the worker's. */
  interrupt(reason: string, jobId?: string): void {
    for (const [id, run] of this.#runs) {
      // A job that is cleaning up after its caller's request is left to finish that.
      if ((jobId ?? run.jobId) !== run.jobId || this.#cancelled.has(run.jobId)) continue;
      this.#stop(id, run);
      run.interruption = reason;
    }
  }

  #stop(id: number, run: Run): void {
    if (run.interruption === undefined) this.#host.cancel(id, undefined);
  }

  #call(run: Run, name: string, args: never[]): unknown {
    const known = this.#catalogue.get(name);
    if (known === undefined) {
      const names = [...this.#catalogue.keys()].join(", ");
      throw new RuntimeError(`the worker has no job ${show(name)}; it has ${names}. Add it to the worker's jobs`);
    }
    const { job, call } = known;
    return this.#executor === undefined ? call(...args) : this.#callInExecutor(run, job, args);
  }

  *#callInExecutor(run: Run, job: ThreadFunction, args: never[]): Steps<unknown> {
    try {
      return yield* this.#loop.publicLoop.runInExecutor(this.#executor, job, ...args);
    } catch (error) {
      if (error instanceof BrokenExecutorError)
        run.breakage = error.message.replace(/^the job .* did not finish: /, "");
      throw error;
    }
  }

  #ended(outcome: Outcome): void {
    const { jobId, end, interruption, breakage } = this.#runs.get(outcome.id)!;
    this.#runs.delete(outcome.id);
    const unasked = outcome.kind === "cancelled" && !this.#cancelled.has(jobId);
    const reason = unasked ? (interruption ?? (this.#loop.shuttingDown ? STOPPED : undefined)) : breakage;
    end(reason === undefined ? outcome : { kind: "givenUp", reason });
    if (this.#runs.size === 0) for (const resolve of this.#onIdle.splice(0)) resolve();
  }
}
