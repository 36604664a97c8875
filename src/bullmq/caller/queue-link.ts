/**
 * A caller's link to a queue. It adds and cancels jobs, and says how each ends, once.
 *
 * Endings normally come from BullMQ's stream of events. That is trimmed, so a caller that was away or busy can miss
 * some, and Redis can lose a job without an event. Therefore a finished job stays in Redis until it has been read, and
 * a patrol asks after the jobs that are still out.
 *
 * The caller also runs the check for stalled jobs, in case no worker is left.
 */
import type { IRedisClient, JobJson, Queue, RedisQueueBackend } from "bullmq";
import { clearInterval, clearTimeout, nextTurn, setInterval, setTimeout } from "../../base/real-timers.ts";
import { QueueKeys } from "../redis-keys.ts";
import { Connections } from "../connections.ts";
import { isPointer } from "../format/payloads.ts";
import { loadBullMQ } from "../load-bullmq.ts";
import { CANCELLATIONS_KEPT, cancellationsOf, STALLING, startsLeft, WORKER_LOST } from "../settings.ts";
import type { Target } from "../target.ts";
import type { Report } from "../error-reporter.ts";

export type JobOutcome =
  | { kind: "replied"; reply: unknown }
  | { kind: "lost"; reason: string }
  | { kind: "unreachable"; error: Error }
  | { kind: "removed" };

export interface LinkEvents {
  started(id: string): void;
  ended(id: string, outcome: JobOutcome): void;
  /** Called each second, with how many of them have passed since Redis last answered. */
  tick(silentSeconds: number): void;
  /** It has no job out, and nothing left to tell Redis. */
  idle(): void;
  /** It could not connect, or its connection has ended for good. It is closed, and its jobs are not ended. */
  broken(error: Error): void;
  report: Report;
}

interface Tracked {
  readonly id: string;
  /** Counts up, in the order of the jobs in the queue. */
  readonly order: number;
  readonly attempts: number;
  /** Until Redis has the job, nothing may be asked about it: commands that are sent again can change places. */
  stored: boolean;
  /** "sending" from when it is among the next to be removed, until it is gone or its worker has been asked. */
  cancellation: "none" | "wanted" | "sending" | "sent";
}

/** How many jobs the patrol asks after at a time. */
const BATCH = 200;
/** How many one command removes. That keeps Redis from others for a few milliseconds. */
const REMOVED_AT_ONCE = 1000;
/** Milliseconds for which finished jobs are gathered, so that removing one does not delay the next job. */
const REMOVAL_DELAY = 50;
/** What BullMQ's `isFinished` gives. */
const [MISSING, COMPLETED, FAILED] = [-1, 1, 2];
const GONE = "it is no longer in Redis, which lost its data or was told to remove it; or its result expired unread";

export class QueueLink {
  readonly #target: Target;
  readonly #events: LinkEvents;
  readonly #connections: Connections;
  readonly #queue: Queue;
  readonly #backend: RedisQueueBackend;
  readonly #keys: QueueKeys;
  readonly #jobs = new Map<string, Tracked>();
  readonly #timer: NodeJS.Timeout;
  #client: IRedisClient | undefined;
  /** The calls that were made before the connection was up. */
  #early: Map<string, () => void> | undefined = new Map();
  /** What is left of the patrol's round, the oldest job last. */
  #round: string[] = [];
  #polling = false;
  #pollFailed = false;
  #wasAway = false;
  #silentSeconds = 0;
  #added = 0;
  #toCancel: Tracked[] = [];
  #cancelling = false;
  #finished: string[] = [];
  #removalTimer: NodeJS.Timeout | undefined;
  /** Adds and removals that Redis has yet to answer. */
  #unanswered = 0;

  /** With `waitsForRedis`, it waits for a Redis that is not there. */
  constructor(target: Target, waitsForRedis: boolean, events: LinkEvents) {
    this.#target = target;
    this.#events = events;
    this.#connections = new Connections(target, events.report, () => (this.#wasAway = true));
    const options = { connection: this.#connections.options, ...STALLING };
    this.#queue = this.#connections.adopt(new (loadBullMQ().Queue)(target.queue, options));
    this.#backend = this.#queue.getBackend();
    this.#keys = new QueueKeys(this.#backend, this.#connections.commands);
    this.#timer = setInterval(() => this.#tick(), STALLING.stalledInterval);
    const opening = this.#open();
    (waitsForRedis ? opening : this.#connections.reach(opening)).catch((error: unknown) =>
      this.#break(waitsForRedis ? target.failure("cannot reach", error) : (error as Error)),
    );
  }

  /** Whether Redis has ever answered. */
  get opened(): boolean {
    return this.#early === undefined;
  }

  get idle(): boolean {
    return this.#jobs.size === 0 && this.#finished.length === 0 && this.#unanswered === 0;
  }

  /** `data` is JSON. */
  add(id: string, name: string, data: string, attempts: number): void {
    const job: Tracked = { id, order: ++this.#added, attempts, stored: false, cancellation: "none" };
    this.#jobs.set(id, job);
    const stored = (): void => {
      job.stored = true;
      if (!this.#jobs.has(id)) this.#remove(id);
      else if (job.cancellation === "wanted") this.#cancelSoon(job);
      this.#answered();
    };
    const refused = (error: unknown): void => {
      this.#end(
        id,
        { kind: "unreachable", error: this.#target.failure(`cannot add the job ${name} to`, error) },
        false,
      );
      this.#answered();
    };
    const send = (): void => {
      this.#unanswered++;
      // Not through the queue, whose layers are costly where promises are hooked, as on Node 20.
      const json = { id, name, data, opts: { attempts }, timestamp: Date.now() } as JobJson;
      this.#backend.addJob(json, id).then(stored, refused);
    };
    if (this.#early === undefined) send();
    else this.#early.set(id, send);
  }

  cancel(id: string): void {
    const job = this.#jobs.get(id);
    if (job?.cancellation !== "none") return;
    job.cancellation = "wanted";
    if (this.#early?.delete(id)) this.#end(id, { kind: "removed" }, false);
    else if (job.stored) this.#cancelSoon(job);
  }

  close(): void {
    clearInterval(this.#timer);
    clearTimeout(this.#removalTimer);
    this.#jobs.clear();
    this.#connections.close();
  }

  async #open(): Promise<void> {
    this.#client = await this.#backend.client;
    // An event of its own marks where to read from. "From now on" would race with the first job.
    const mark = await this.#backend.publishEvent({ event: "callerConnected" }, 10_000);
    if (this.#connections.closed) return;
    const reader = this.#connections.listen(this.#target.queue, mark);
    reader.on("active", ({ jobId }) => this.#jobs.has(jobId) && this.#events.started(jobId));
    reader.on("completed", ({ jobId, returnvalue }) => this.#completed(jobId, returnvalue));
    reader.on("failed", ({ jobId, failedReason }) => this.#end(jobId, { kind: "lost", reason: failedReason }));
    reader.on("stalled", ({ jobId }) => void this.#stalled(jobId).catch(this.#connections.reportError));
    const early = this.#early!;
    this.#early = undefined;
    for (const send of early.values()) send();
  }

  #break(error: Error): void {
    if (this.#connections.closed) return;
    this.close();
    this.#events.broken(error);
  }

  #cancelSoon(job: Tracked): void {
    job.cancellation = "sending";
    this.#toCancel.push(job);
    if (!this.#cancelling) void this.#sendCancellations();
  }

  /** Those that are made in one turn, or while Redis works on earlier ones, go together and share a search. */
  async #sendCancellations(): Promise<void> {
    this.#cancelling = true;
    await nextTurn();
    while (this.#toCancel.length > 0 && !this.#connections.closed) {
      // In the queue's order, so that each batch is near its end once the one before has gone.
      const jobs = this.#toCancel.splice(0).sort((a, b) => a.order - b.order);
      try {
        // The queued ones first, so that none starts in place of a running one.
        await Promise.all((await this.#removeUnheld(jobs)).map((job) => this.#askWorkerToCancel(job)));
      } catch (error) {
        // The patrol tries again.
        for (const job of jobs) if (job.cancellation === "sending") job.cancellation = "wanted";
        this.#connections.reportError(error);
      }
    }
    this.#cancelling = false;
  }

  /** Gives the jobs that workers hold. */
  async #removeUnheld(jobs: Tracked[]): Promise<Tracked[]> {
    const held = new Set<string>();
    for (let first = 0; first < jobs.length; first += REMOVED_AT_ONCE) {
      const ids = jobs.slice(first, first + REMOVED_AT_ONCE).flatMap(({ id }) => (this.#jobs.has(id) ? [id] : []));
      if (ids.length === 0) continue;
      for (const id of await this.#keys.remove(ids)) held.add(id);
      this.#silentSeconds = 0;
      for (const id of ids) if (!held.has(id)) this.#end(id, { kind: "removed" }, false);
    }
    return jobs.filter(({ id }) => held.has(id));
  }

  /** The request waits in a stream that workers read. */
  async #askWorkerToCancel(job: Tracked): Promise<void> {
    const requests = this.#backend.forQueue(cancellationsOf(this.#target.queue));
    const event = { event: "cancel", jobId: job.id };
    await this.#connections.commands.send(() => requests.publishEvent(event, CANCELLATIONS_KEPT));
    job.cancellation = "sent";
  }

  #completed(id: string, reply: unknown): void {
    if (!this.#jobs.has(id)) return;
    if (!isPointer(reply)) return this.#end(id, { kind: "replied", reply });
    this.#queue
      .getJobLogs(id, reply.row, reply.row)
      .then(({ logs: [text] }) => {
        if (text !== undefined) this.#end(id, { kind: "replied", reply: JSON.parse(text) });
        else this.#missing(id);
      })
      .catch(this.#connections.reportError);
  }

  /** BullMQ has put the job back in the queue. A worker would refuse it there, but no worker may be left. */
  async #stalled(id: string): Promise<void> {
    const job = this.#jobs.has(id) ? await this.#queue.getJob(id) : undefined;
    // One that has finished meanwhile has counted that as an attempt too.
    if (job === undefined || job.finishedOn !== undefined) return;
    if (startsLeft(job) < 1) this.#end(id, { kind: "lost", reason: WORKER_LOST });
  }

  #end(id: string, outcome: JobOutcome, inRedis = true): void {
    const job = this.#jobs.get(id);
    if (job === undefined) return;
    this.#jobs.delete(id);
    // If the add is still out, it may be sent again, and only the finished job keeps it from running twice.
    if (inRedis && job.stored) this.#remove(id);
    this.#events.ended(id, outcome);
    if (this.idle) this.#events.idle();
  }

  #remove(id: string): void {
    if (this.#connections.closed) return;
    if (this.#finished.push(id) === 1) this.#removalTimer = setTimeout(() => this.#removeFinished(), REMOVAL_DELAY);
  }

  #removeFinished(): void {
    while (this.#finished.length > 0) {
      this.#unanswered++;
      void this.#keys
        .remove(this.#finished.splice(-REMOVED_AT_ONCE))
        // A worker holds a lost job for the moment that it takes to refuse it.
        .then((held) => held.forEach((id) => this.#remove(id)), this.#connections.reportError)
        .then(() => this.#answered());
    }
  }

  #answered(): void {
    this.#unanswered--;
    this.#silentSeconds = 0;
    if (this.idle && !this.#connections.closed) this.#events.idle();
  }

  #tick(): void {
    if (this.opened && !this.#polling && !this.idle) void this.#pollJobs();
    this.#silentSeconds = this.idle ? 0 : this.#silentSeconds + 1;
    this.#events.tick(this.#silentSeconds - 1);
  }

  async #pollJobs(): Promise<void> {
    this.#polling = true;
    try {
      // Workers make this check too. BullMQ lets only one through in each interval.
      await this.#backend.moveStalledJobsToWait();
      const thorough = this.#wasAway;
      this.#wasAway = false;
      if (thorough || this.#round.length === 0) this.#round = [...this.#jobs.keys()].reverse();
      // One missed ending makes more likely.
      for (let found = true; found && this.#round.length > 0;) found = (await this.#checkBatch()) || thorough;
      this.#silentSeconds = 0;
      this.#pollFailed = false;
    } catch (error) {
      if (this.#client!.status === "end") this.#break(this.#target.failure("cannot reach", error));
      else if (!this.#pollFailed) this.#connections.reportError(error);
      this.#pollFailed = true;
    } finally {
      this.#polling = false;
    }
  }

  /** Whether it found a job that has ended. */
  async #checkBatch(): Promise<boolean> {
    const batch: Tracked[] = [];
    while (batch.length < BATCH && this.#round.length > 0) {
      const job = this.#jobs.get(this.#round.pop()!);
      if (job?.stored) batch.push(job);
    }
    if (batch.length === 0) return false;
    return (await Promise.all([...batch.map((job) => this.#checkJob(job)), this.#findStalled(batch)])).includes(true);
  }

  /** Such a job looks like any that is queued. Whether it found one that has no start left. */
  async #findStalled(batch: Tracked[]): Promise<boolean> {
    const lostStarts = await this.#keys.lostStarts(batch.map(({ id }) => id));
    const spent = batch.filter(({ attempts }, i) => lostStarts[i]! >= attempts);
    await Promise.all(spent.map(({ id }) => this.#stalled(id)));
    return spent.length > 0;
  }

  async #checkJob(job: Tracked): Promise<boolean> {
    const { id } = job;
    const [state, text] = (await this.#backend.isFinished(id, true)) as [number, string];
    this.#silentSeconds = 0;
    if (!this.#jobs.has(id)) return false;
    if (state === COMPLETED) this.#completed(id, JSON.parse(text));
    else if (state === FAILED) this.#end(id, { kind: "lost", reason: text });
    else if (state === MISSING) this.#missing(id);
    else if (job.cancellation !== "none") await this.#repeatCancellation(job);
    return [COMPLETED, FAILED, MISSING].includes(state);
  }

  #missing(id: string): void {
    const cancelled = this.#jobs.get(id)?.cancellation !== "none";
    this.#end(id, cancelled ? { kind: "removed" } : { kind: "lost", reason: GONE }, false);
  }

  /** If the request failed; or if the job's worker has let go of it, so that it can now be removed. */
  async #repeatCancellation(job: Tracked): Promise<void> {
    if (job.cancellation === "sent" && (await this.#backend.getState(job.id)) !== "waiting") return;
    if (job.cancellation !== "sending") this.#cancelSoon(job);
  }
}
