import crypto from "node:crypto";
import { requireInteger } from "../../base/errors.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import { currentScope, outsideScopes } from "../../core/current.ts";
import type { Future } from "../../core/future.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { ResultOf } from "../../core/work.ts";
import { ConcurrentFuture } from "../../threads/concurrent-future.ts";
import { BrokenExecutorError, Executor, SHUTDOWN_OPTIONS, type ShutdownOptions } from "../../threads/executor.ts";
import { type AnyFunction, requireJob, type ThreadFunction } from "../../threads/job.ts";
import { disposalOptions, PoolLife } from "../../threads/pool-life.ts";
import { readReply, writeCall } from "../format/payloads.ts";
import { loadBullMQ } from "../load-bullmq.ts";
import { CLOSE_TIMEOUT_MS } from "../settings.ts";
import { QUEUE_OPTIONS, type QueueOptions, Target } from "../target.ts";
import { type JobOutcome, QueueLink } from "./queue-link.ts";

export interface BullMQExecutorOptions extends QueueOptions {
  /**
   * How often a job may be started if its worker dies: by default once. With more, **a job may run twice**, in part or
   * in whole. A job that throws is never run again.
   */
  attempts?: number | null;
}

const KNOWN_OPTIONS: OptionNames<BullMQExecutorOptions> = { ...QUEUE_OPTIONS, attempts: true };

interface Submission {
  readonly name: string;
  readonly future: ConcurrentFuture;
}

/**
 * Runs jobs on the workers of a BullMQ queue, on whatever machines they are. It connects for its first job.
 *
 * It holds two connections. Outside `run()` it disconnects after a second or two with no job, so as not to keep the
 * process alive. A first job fails at once if Redis cannot be reached, and after 5 s if Redis is silent or refuses it,
 * since the address may be a replica's by mistake. The next job tries again.
 *
 * Maps, Sets, Dates, BigInts, typed arrays, Buffers and cycles arrive intact, and an instance of your own class arrives
 * as a plain object. `transfer` copies too. Functions, shared memory, ports and objects with hidden state, such as a
 * `URL`, fail their job with a `TypeError`. More than 8 MiB of JSON fails it with a `RangeError`; bytes take a third
 * more than their length.
 *
 * A request to cancel also reaches a worker that was disconnected, because Redis keeps a queue's last 10,000.
 * Cancelling a queued job searches the queue, and up to 1,000 jobs that are cancelled together share one search. A
 * `shutdown` that cancels gives up on a Redis that is silent for 3 s, and reports that.
 *
 * While the caller is disconnected, its results wait in Redis for `keepResults`. If the caller dies, its jobs still
 * run. The loop's exception handler hears of an outage after 5 s, and of the same trouble at most once a minute.
 *
 * A Redis that answers `READONLY`, `LOADING`, `MASTERDOWN`, `NOREPLICAS`, `CLUSTERDOWN`, `TRYAGAIN` or `BUSY` counts as
 * away, and so does a cluster that lacks the queue's node. New jobs, results and cancellations wait, and are sent in
 * order when it serves again. Any other error, such as `OOM`, fails the job that was being added.
 *
 * Given `{ url }` or `{ host, port }`, it reconnects each second while it is told `READONLY`, so it finds a new primary
 * behind the same name. A `Redis` client of yours is never disconnected, so give that ioredis's `reconnectOnError`.
 * With a `Cluster` client, commands wait beyond `maxRedirections`. Set Redis's `cluster-node-timeout` to 5000 or less,
 * since its default of 15 s outlasts running jobs.
 */
export class BullMQExecutor extends Executor implements AsyncDisposable {
  /** @internal */
  readonly life: PoolLife;
  readonly #target: Target;
  readonly #attempts: number;
  readonly #idPrefix = crypto.randomBytes(12).toString("base64url");
  /** Every job that is out. One whose future was cancelled stays until it has ended. */
  readonly #submissions = new Map<string, Submission>();
  #link: QueueLink | undefined;
  #lastId = 0;
  #lastLoop: LoopCore | undefined;
  #usedSinceTick = false;
  #hasConnected = false;
  #cancellingAll = false;

  constructor(options: BullMQExecutorOptions) {
    super();
    checkOptions("BullMQExecutor", options, KNOWN_OPTIONS);
    this.#target = new Target("BullMQExecutor", options);
    this.#attempts = requireInteger(options.attempts ?? 1, "attempts", 1, 1_000_000);
    loadBullMQ();
    this.life = new PoolLife("BullMQExecutor", { shutdown: (how) => this.shutdown(how), kill: () => this.#abandon() });
  }

  /** Adds a job to the queue, under the name of its export. Its arguments are copied at once. */
  submit<F extends AnyFunction>(job: ThreadFunction<F>, ...args: Parameters<F>): ConcurrentFuture<ResultOf<F>> {
    requireJob(job);
    this.life.requireOpen();
    const [id, name] = [`${this.#idPrefix}-${++this.#lastId}`, job.exportName];
    const future = new ConcurrentFuture<ResultOf<F>>({ onCancel: () => this.#cancel(id) });
    this.#lastLoop = currentScope().loop;
    this.#usedSinceTick = true;
    try {
      const call = writeCall(name, args);
      outsideScopes(() => (this.#link ??= this.#connect()).add(id, name, call, this.#attempts));
      this.#submissions.set(id, { name, future: future as ConcurrentFuture });
    } catch (error) {
      future.setException(error);
    }
    return future;
  }

  /**
   * Takes no more jobs, waits for those it has or cancels them, and disconnects. Every future gets an outcome. Workers
   * and other callers of the queue go on.
   *
   * If cancelled: only this wait ends.
   */
  shutdown(options?: ShutdownOptions | null): Future<void> {
    checkOptions("executor.shutdown", options, SHUTDOWN_OPTIONS);
    this.life.beginClosing();
    if (options?.cancelFutures) {
      this.#cancellingAll = true;
      for (const id of [...this.#submissions.keys()]) this.#cancel(id);
    }
    this.#endIfDone();
    return this.life.whenEnded(options?.wait);
  }

  /** Shuts down, and waits for the jobs. In a task that is being cancelled, it cancels them first. */
  [Symbol.asyncDispose](): Future<void> {
    return this.shutdown(disposalOptions());
  }

  #connect(): QueueLink {
    return new QueueLink(this.#target, this.#hasConnected, {
      started: (id) => this.#submissions.get(id)?.future.setRunningOrNotifyCancel(),
      ended: (id, outcome) => this.#ended(id, outcome),
      tick: (silentSeconds) => this.#tick(silentSeconds),
      idle: () => this.#endIfDone(),
      broken: (error) => {
        for (const { future } of this.#disconnect()) if (!future.done()) future.setException(error);
        this.#endIfDone();
      },
      report: (...report) => this.life.report(...report),
    });
  }

  /** Gives the jobs that were out. */
  #disconnect(): Submission[] {
    const submissions = [...this.#submissions.values()];
    this.#submissions.clear();
    this.#hasConnected ||= this.#link?.opened ?? false;
    this.#link?.close();
    this.#link = undefined;
    return submissions;
  }

  #cancel(id: string): void {
    outsideScopes(() => this.#link?.cancel(id));
  }

  #ended(id: string, outcome: JobOutcome): void {
    const { name, future } = this.#submissions.get(id)!;
    this.#submissions.delete(id);
    this.#usedSinceTick = true;
    const lose = (reason: string): void =>
      future.setException(new BrokenExecutorError(`the job ${name} did not finish: ${reason}`));
    if (outcome.kind === "removed") return void future.cancel();
    if (outcome.kind === "unreachable") return future.setException(outcome.error);
    if (outcome.kind === "lost") return lose(outcome.reason);
    let reply;
    try {
      reply = readReply(outcome.reply);
    } catch (error) {
      return future.setException(new BrokenExecutorError(`the job ${name} ran, but ${(error as Error).message}`));
    }
    if (reply.kind === "returned") future.setResult(reply.value);
    else if (reply.kind === "cancelled") future.conclude({ kind: "cancelled", id: 0, message: String(reply.value) });
    else if (future.cancelled()) this.life.report(`The job ${name} failed after it was cancelled`, reply.value);
    else future.setException(reply.value);
  }

  #tick(silentSeconds: number): void {
    const used = this.#usedSinceTick;
    this.#usedSinceTick = false;
    if (this.#link!.idle) {
      if (!used && !this.#isInRun()) this.#disconnect();
    } else if (this.life.closing && silentSeconds * 1000 >= CLOSE_TIMEOUT_MS) {
      const submissions = [...this.#submissions.values()];
      if (!this.#cancellingAll && !submissions.every(({ future }) => future.done())) return;
      if (submissions.length > 0) {
        const count = `${submissions.length} cancelled ${submissions.length === 1 ? "job" : "jobs"}`;
        this.life.report(`Redis did not answer at shutdown, so ${count} may still run on ${this.#target.toString()}`);
      }
      this.#abandon();
    }
  }

  /** Open connections keep the process alive. That is harmless only while `run()` does so too. */
  #isInRun(): boolean {
    return this.#lastLoop!.facade.isRunning() && this.#lastLoop !== outsideScopes(currentScope).loop;
  }

  #endIfDone(): void {
    if (this.life.closing && this.#link?.idle !== false) this.#abandon();
  }

  #abandon(): void {
    for (const { future } of this.#disconnect()) future.cancel();
    this.life.end();
  }
}
