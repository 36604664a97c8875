/**
 * A worker's link to a queue: it takes jobs from BullMQ, and gives it their outcomes.
 *
 * A job that Redis gave out just as a connection broke is handed back, and uses up no attempt.
 */
import type { IRedisClient, Job, RedisQueueBackend, Worker } from "bullmq";
import { clearInterval, nextTurn, setInterval } from "../../base/real-timers.ts";
import { QueueKeys } from "../redis-keys.ts";
import { Connections } from "../connections.ts";
import { type Pointer, pointTo, readCall, type Reply, writeReply } from "../format/payloads.ts";
import { loadBullMQ } from "../load-bullmq.ts";
import { BLOCKING_READ, cancellationsOf, STALLING, startsLeft, WORKER_LOST } from "../settings.ts";
import type { Target } from "../target.ts";
import type { Report } from "../error-reporter.ts";
import type { JobRunner } from "./job-runner.ts";

/**
 * A larger reply goes in the job's log. BullMQ copies a return value into its stream of events, which keeps thousands
 * of them, and which every caller reads.
 */
const LARGEST_RETURN_VALUE = 8 * 1024;
const CLEANED_AT_ONCE = 1000;

export interface WorkerPlan {
  target: Target;
  runner: JobRunner;
  concurrency: number;
  /** In seconds. */
  keepResults: number;
  report: Report;
}

/** Throws, so that BullMQ fails the job for good, if it must not be started. */
function argumentsOf(job: Job): never[] {
  const { UnrecoverableError } = loadBullMQ();
  if (startsLeft(job) < 1) throw new UnrecoverableError(WORKER_LOST);
  try {
    return readCall(job.data);
  } catch (error) {
    throw new UnrecoverableError((error as Error).message);
  }
}

export class QueueWorker {
  readonly #plan: WorkerPlan;
  readonly #connections: Connections;
  readonly #worker: Worker;
  readonly #backend: RedisQueueBackend;
  readonly #keys: QueueKeys;
  /** The jobs that have arrived and have no outcome yet. BullMQ may fetch several before it starts one. */
  readonly #held = new Set<Job>();
  #client: IRedisClient | undefined;
  #cleaner: NodeJS.Timeout | undefined;
  /** Set once it takes jobs. */
  #onInterruption: (() => void) | undefined;
  #cleaning = false;
  #stopping = false;
  #awaitingReturn = false;

  constructor(plan: WorkerPlan) {
    this.#plan = plan;
    this.#connections = new Connections(plan.target, plan.report, () => this.#onInterruption?.());
    const worker = new (loadBullMQ().Worker)(plan.target.queue, (job: Job) => this.#process(job), {
      ...STALLING,
      connection: this.#connections.options,
      concurrency: plan.concurrency,
      autorun: false,
      drainDelay: BLOCKING_READ / 1000,
      runRetryDelay: 1000,
    });
    this.#worker = this.#connections.adopt(worker);
    this.#backend = worker.getBackend();
    this.#keys = new QueueKeys(this.#backend, this.#connections.commands);
    worker.on("active", (job) => this.#held.add(job));
    worker.on("failed", (job) => job && this.#held.delete(job));
    // Their outcomes can no longer be stored, and they may be running elsewhere.
    worker.on("lockRenewalFailed", (ids) => ids.forEach((id) => plan.runner.interrupt(WORKER_LOST, id)));
  }

  async connect(): Promise<void> {
    // From the beginning: a request may be older than this worker, for a job whose first worker died.
    const requests = this.#connections.listen(cancellationsOf(this.#plan.target.queue), "0-0");
    requests.on("cancel" as "removed", ({ jobId }) => this.#plan.runner.cancel(jobId));
    await this.#connections.reach(Promise.all([this.#worker.waitUntilReady(), requests.waitUntilReady()]));
    this.#client = await this.#backend.client;
  }

  /** Takes jobs. It calls `onBroken` if BullMQ stops, or a connection ends for good, as a client of the user's can. */
  start(onBroken: (error: Error) => void): void {
    const fail = (error: unknown): void => onBroken(this.#plan.target.failure("cannot go on with", error));
    this.#worker.run().catch(fail);
    this.#onInterruption = () => void this.#recover(fail).catch(this.#connections.reportError);
    const { keepResults } = this.#plan;
    if (keepResults === Infinity) return;
    // Nothing says that a caller has died and left its results.
    this.#cleaner = setInterval(() => void this.#clean(), Math.min(Math.max(keepResults, 1), 60) * 1000);
    void this.#clean();
  }

  stopTaking(): void {
    this.#stopping = true;
    this.#worker.pause(true).catch(this.#connections.reportError);
  }

  /** Once no job runs: waits until Redis has every outcome, and every job that arrived too late is handed back. */
  async finish(): Promise<void> {
    // Until Redis has answered, `close` can still force BullMQ to end.
    for (let busy = true; busy;) {
      busy = this.#held.size > 0;
      await nextTurn();
      if (this.#client!.status === "end") return;
      await this.#connections.commands.answered();
    }
    const reading = (await this.#backend.blockingClient)?.status === "ready";
    await this.#worker.close(!reading);
  }

  close(): void {
    clearInterval(this.#cleaner);
    this.#worker.close(true).catch(this.#connections.reportError);
    this.#connections.close();
  }

  /** Whatever the job itself does, BullMQ sees it complete. It fails there only if it could not be run to its end. */
  async #process(job: Job): Promise<Reply | Pointer> {
    const { UnrecoverableError, WaitingError } = loadBullMQ();
    try {
      if (this.#stopping) {
        await job.moveToWait(job.token);
        throw new WaitingError();
      }
      const args = argumentsOf(job);
      // Its earlier run may still be going here.
      if (job.stalledCounter > 0) this.#plan.runner.interrupt(WORKER_LOST, job.id);
      const outcome = await this.#plan.runner.run(job.id!, job.name, args);
      if (outcome.kind === "givenUp") throw new (startsLeft(job) > 1 ? Error : UnrecoverableError)(outcome.reason);
      const { payload, json } = writeReply(job.name, outcome);
      return json.length <= LARGEST_RETURN_VALUE ? payload : pointTo((await job.log(json)) - 1);
    } finally {
      this.#held.delete(job);
    }
  }

  /**
   * A connection can break between Redis giving this worker a job and the worker receiving it. That job would stall,
   * and so use up an attempt without having run. It is handed back instead.
   */
  async #recover(fail: (error: Error) => void): Promise<void> {
    if (this.#client!.status === "end") return fail(new Error("the connection has ended"));
    if (this.#awaitingReturn) return;
    this.#awaitingReturn = true;
    const ranges = this.#backend.getRanges(["active"], 0, -1).finally(() => (this.#awaitingReturn = false));
    const handBack = async (id: string): Promise<void> => {
      const token = await this.#keys.lockToken(id);
      await nextTurn(); // Replies keep their order, so a job that did arrive is known by now, or is done.
      if (!token?.startsWith(this.#worker.id) || [...this.#held].some((job) => job.id === id)) return;
      // Once the outcome of a job that is done has been stored, its lock is gone, and Redis does not move it.
      await this.#connections.commands.answered();
      await this.#backend.moveJobFromActiveToWait(id, token).catch(() => {});
    };
    await Promise.all((await ranges).flat().map(handBack));
  }

  /** A caller removes each job when it has read the outcome. This is for callers that never came back. */
  async #clean(): Promise<void> {
    if (this.#cleaning) return;
    this.#cleaning = true;
    try {
      for (const state of ["completed", "failed"]) {
        const before = Date.now() - this.#plan.keepResults * 1000;
        while ((await this.#backend.cleanJobsByState(state, before, CLEANED_AT_ONCE)).length === CLEANED_AT_ONCE);
      }
    } catch (error) {
      this.#connections.reportError(error);
    }
    this.#cleaning = false;
  }
}
