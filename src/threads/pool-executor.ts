/**
 * A pool of workers that each run one job at a time.
 *
 * Piscina and tinypool cannot serve here: they cancel a running job only by killing its thread, so its `finally`
 * blocks never run, and they drop an error's name and fields.
 */
import os from "node:os";
import type { ResourceLimits } from "node:worker_threads";
import { clearTimeout, setTimeout } from "../base/real-timers.ts";
import { currentScope, outsideScopes } from "../core/current.ts";
import { Deque } from "../base/deque.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { requireInteger } from "../base/errors.ts";
import type { Future } from "../core/future.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { LONGEST_NODE_DELAY } from "../scheduler/clock.ts";
import type { Scheduler } from "../scheduler/scheduler.ts";
import type { ResultOf } from "../core/work.ts";
import { ConcurrentFuture } from "./concurrent-future.ts";
import { type BrokenExecutorError, Executor, SHUTDOWN_OPTIONS, type ShutdownOptions } from "./executor.ts";
import { type AnyFunction, requireJob, type ThreadFunction } from "./job.ts";
import type { WorkerUpdate } from "./messages/messages.ts";
import { disposalOptions, PoolLife } from "./pool-life.ts";
import { startProcess } from "./workers/process-worker.ts";
import { type RemoteWorker, type StartWorker, workerEntry } from "./workers/remote-worker.ts";
import { threadStarter } from "./workers/thread-worker.ts";
import { unpackThrown } from "./messages/thrown.ts";
import { cloneFailure, pack, type Transferable } from "./messages/wire.ts";

export interface PoolOptions {
  /** The most jobs to run at once. By default, the number of cores. Workers start as they are needed. */
  maxWorkers?: number | null;
  /** Kills the worker of a cancelled job that has not ended within this time; `true` is 100 ms. By default it runs on. */
  terminateOnCancel?: boolean | Duration | null;
}

type ThreadPoolOptions = PoolOptions & { resourceLimits?: ResourceLimits | null };

const POOL_OPTIONS: OptionNames<PoolOptions> = { maxWorkers: true, terminateOnCancel: true };
const THREAD_POOL_OPTIONS: OptionNames<ThreadPoolOptions> = { ...POOL_OPTIONS, resourceLimits: true };

interface Submission {
  readonly id: number;
  readonly job: ThreadFunction;
  readonly future: ConcurrentFuture;
  readonly scheduler: Scheduler;
  args: unknown[] | undefined;
  slot: Slot | undefined;
}

interface Slot {
  readonly worker: RemoteWorker;
  current: Submission | undefined;
  /** It has been told to stop, or killed. */
  leaving: boolean;
  killTimer: NodeJS.Timeout | undefined;
}

export function coreCount(): number {
  return os.availableParallelism();
}

export abstract class PoolExecutor extends Executor implements AsyncDisposable {
  /** The most jobs that it runs at once. */
  readonly maxWorkers: number;
  /** @internal */
  readonly life: PoolLife;
  readonly #startWorker: StartWorker;
  readonly #killAfter: number;
  readonly #slots = new Set<Slot>();
  readonly #idle: Slot[] = [];
  /** Cancelled submissions stay, emptied, until they reach the front. */
  readonly #queue = new Deque<Submission>();
  #lastId = 0;

  /** @internal */
  constructor(name: string, startWorker: StartWorker, options: PoolOptions | null | undefined) {
    super();
    if (typeof options === "number") throw new TypeError("give the size as an option: { maxWorkers }");
    const terminate = options?.terminateOnCancel ?? false;
    this.maxWorkers = requireInteger(options?.maxWorkers ?? coreCount(), "maxWorkers", 1);
    this.#killAfter = terminate === false ? Infinity : terminate === true ? 0.1 : toSeconds(terminate);
    workerEntry();
    this.#startWorker = startWorker;
    this.life = new PoolLife(name, { shutdown: (how) => this.shutdown(how), kill: () => this.#killAll() });
  }

  /** Queues a job. Its arguments are cloned when it starts, so leave them unchanged until then. */
  submit<F extends AnyFunction>(job: ThreadFunction<F>, ...args: Parameters<F>): ConcurrentFuture<ResultOf<F>> {
    requireJob(job);
    this.life.requireOpen();
    const future = new ConcurrentFuture({ onCancel: () => this.#cancel(submission) });
    const submission: Submission = {
      id: ++this.#lastId,
      job,
      future,
      scheduler: currentScope().loop.scheduler,
      args,
      slot: undefined,
    };
    this.#queue.push(submission);
    this.#dispatch();
    // It may be waiting for a worker whose job was abandoned, and which has let go of the process.
    if (this.#queue.size === 1) for (const { worker } of this.#slots) worker.keepProcessAlive(true);
    return future as ConcurrentFuture<ResultOf<F>>;
  }

  /**
   * Takes no more jobs, finishes or cancels those it has, and stops the workers. Every future gets an outcome.
   *
   * If cancelled: only this wait ends.
   */
  shutdown(options?: ShutdownOptions | null): Future<void> {
    checkOptions("executor.shutdown", options, SHUTDOWN_OPTIONS);
    this.life.beginClosing();
    if (options?.cancelFutures) {
      while (this.#queue.size > 0) this.#queue.shift().future.cancel();
      for (const slot of this.#slots) if (slot.current?.future.done() === false) this.#interrupt(slot);
    }
    for (const { worker } of this.#slots) worker.keepProcessAlive(true);
    this.#dispatch();
    return this.life.whenEnded(options?.wait);
  }

  /** Shuts down, and waits for the jobs. In a task that is being cancelled, it cancels them first. */
  [Symbol.asyncDispose](): Future<void> {
    return this.shutdown(disposalOptions());
  }

  #dispatch(): void {
    while (this.#queue.size > 0 && (this.#idle.length > 0 || this.#slots.size < this.maxWorkers)) {
      const submission = this.#queue.shift();
      if (submission.future.setRunningOrNotifyCancel()) this.#begin(submission);
    }
    if (!this.life.closing) return;
    for (const slot of this.#idle.splice(0)) {
      slot.leaving = true;
      slot.worker.keepProcessAlive(true);
      slot.worker.send({ kind: "stop" });
    }
    if (this.#slots.size === 0) this.life.end();
  }

  #begin(submission: Submission): void {
    const { id, job, args, future } = submission;
    let slot: Slot | undefined;
    try {
      slot = this.#idle.pop() ?? this.#addWorker();
      const transferList: Transferable[] = [];
      slot.worker.send({ kind: "call", id, job, args: pack(args!, transferList) }, transferList);
    } catch (error) {
      if (slot !== undefined) this.#idle.push(slot);
      return future.setException(slot === undefined ? error : cloneFailure(`an argument of ${job.exportName}`, error));
    }
    submission.args = undefined;
    submission.slot = slot;
    slot.current = submission;
    slot.worker.keepProcessAlive(true);
  }

  #addWorker(): Slot {
    const worker = this.#startWorker({
      message: (message) => this.#received(slot, message),
      pending: () => (slot.current === undefined ? [] : [slot.current.id]),
      exit: (error) => this.#exited(slot, error),
    });
    const slot: Slot = { worker, current: undefined, leaving: false, killTimer: undefined };
    this.#slots.add(slot);
    return slot;
  }

  #received(slot: Slot, message: WorkerUpdate): void {
    if (message.kind === "report") return this.life.relay(message);
    if (!("id" in message) || message.id !== slot.current?.id) return;
    const { future, job, scheduler } = slot.current;
    slot.current = undefined;
    clearTimeout(slot.killTimer);
    if (!slot.leaving) this.#idle.push(slot);
    this.#dispatch();
    if (slot.current === undefined && !slot.leaving) slot.worker.keepProcessAlive(false);
    if (future.cancelled() && message.kind === "threw") {
      this.life.report(`The job ${job.exportName} failed after it was cancelled`, unpackThrown(message.error));
    }
    // The last result is passed on at once; in a stream of them, one burst serves many.
    if (slot.current === undefined && scheduler.running && scheduler.idle)
      scheduler.runAtOnce({ run: () => future.conclude(message) });
    else future.conclude(message);
  }

  #exited(slot: Slot, error: BrokenExecutorError): void {
    const { current } = slot;
    clearTimeout(slot.killTimer);
    this.#slots.delete(slot);
    if (this.#idle.includes(slot)) this.#idle.splice(this.#idle.indexOf(slot), 1);
    if (current !== undefined) {
      error.message = `the job ${current.job.exportName} did not finish: ${error.message}`;
      if (slot.leaving) current.future.cancel();
      else current.future.setException(error);
    } else if (!slot.leaving) {
      this.life.report("An idle worker ended, and will be replaced", error);
    }
    this.#dispatch();
  }

  #cancel(submission: Submission): void {
    const { slot } = submission;
    submission.args = undefined;
    if (slot?.current !== submission || slot.leaving) return;
    this.#interrupt(slot);
    // Nobody waits for this job now; but queued jobs may be waiting for its worker.
    if (!this.life.closing && this.#queue.size === 0) slot.worker.keepProcessAlive(false);
  }

  #interrupt(slot: Slot): void {
    slot.worker.send({ kind: "cancel", id: slot.current!.id, message: undefined });
    if (this.#killAfter === Infinity) return;
    clearTimeout(slot.killTimer);
    const delay = Math.min(this.#killAfter * 1000, LONGEST_NODE_DELAY);
    // In real time, even in a simulation, whose clock waits for the thread.
    slot.killTimer = outsideScopes(() => setTimeout(() => this.#kill(slot), delay).unref());
  }

  #kill(slot: Slot): void {
    slot.leaving = true;
    slot.worker.kill();
  }

  #killAll(): void {
    while (this.#queue.size > 0) this.#queue.shift().future.cancel();
    this.#idle.length = 0;
    for (const slot of this.#slots) this.#kill(slot);
    this.#dispatch();
  }
}

/**
 * Runs jobs on threads.
 *
 * An argument or result that is a `Buffer` stays one, and a nested one becomes a `Uint8Array`. A value that cannot be
 * cloned, or is nested too deeply, fails its job with a `TypeError`. In an error's fields, a part that cannot be cloned
 * becomes a string that describes it, and the rest is kept to a depth of 500.
 *
 * What a job prints is printed before its result arrives, even if the worker is then killed. A thread waits while 1 MiB
 * of its output is still to be printed, unless the thread that prints it is blocked for a second.
 *
 * However a thread ends, its ports and descriptors are released, and the child processes that its jobs started through
 * this library are killed. Threads use the fast drivers only if their pool was made on the main thread.
 */
export class ThreadPoolExecutor extends PoolExecutor {
  constructor(
    options?:
      | (PoolOptions & {
          /** Limits each thread's memory, as for Node's `Worker`. */
          resourceLimits?: ResourceLimits | null;
        })
      | null,
  ) {
    checkOptions("ThreadPoolExecutor", options, THREAD_POOL_OPTIONS);
    super("ThreadPoolExecutor", threadStarter(options?.resourceLimits ?? undefined), options);
  }
}

/**
 * Runs jobs in child processes, where even a crash in native code fails only its own job. Values are always copied.
 *
 * A worker ends with its parent, even when that is killed by SIGKILL. An async job is cancelled first, and after 250 ms
 * the worker is killed. Then, and on `terminateOnCancel`, the children that its jobs started through this library are
 * killed too. A job that prints waits while its output pipe is full.
 */
export class ProcessPoolExecutor extends PoolExecutor {
  constructor(options?: PoolOptions | null) {
    checkOptions("ProcessPoolExecutor", options, POOL_OPTIONS);
    super("ProcessPoolExecutor", startProcess, options);
  }
}
