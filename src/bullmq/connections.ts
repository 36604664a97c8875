import type { ConnectionOptions, IRedisClient, QueueBase, QueueEvents, RedisQueueBackend } from "bullmq";
import { clearInterval, setInterval } from "../base/real-timers.ts";
import { realTime } from "../scheduler/clock.ts";
import { loadBullMQ } from "./load-bullmq.ts";
import { isReadOnly, isRefusal } from "./refusals.ts";
import { Resender } from "./resender.ts";
import { BLOCKING_READ } from "./settings.ts";
import type { Target } from "./target.ts";
import { OUTAGE_SECONDS, type Report, ErrorReporter } from "./error-reporter.ts";

/** Seconds between two attempts to find a primary behind the address of a replica. */
const RECONNECT_PAUSE = 1;
/** A cluster's client emits this in place of "close" when it loses only one of its connections. */
const NODE_LOST = "-node";

/** BullMQ may be waiting to renew a connection after an outage, and takes its end as the moment to do that. */
function keepClosed(client: IRedisClient): void {
  client.on("error", () => {}).on("connecting", () => client.disconnect());
}

/** The connections that BullMQ holds for one caller or worker: whether they came up, what ails them, and their end. */
export class Connections {
  readonly #target: Target;
  readonly #errors: ErrorReporter;
  readonly #onInterruption: () => void;
  /** The first is the main one: that of the queue or worker, and not of a reader of events. */
  readonly #backends: RedisQueueBackend[] = [];
  readonly #resenders: Resender[] = [];
  readonly #readers: QueueEvents[] = [];
  #failToReach: ((error: unknown) => void) | undefined;
  #lastError: unknown;
  #lastRefusal: unknown;
  #reconnectedAt = -Infinity;
  #closed = false;

  /** `onInterruption` is called whenever a reply or an event may have been lost. */
  constructor(target: Target, report: Report, onInterruption: () => void) {
    this.#target = target;
    this.#errors = new ErrorReporter(target, report);
    this.#onInterruption = onInterruption;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get options(): ConnectionOptions {
    return this.#target.connection(() => !this.#closed);
  }

  /** What the commands of the main connection go through. */
  get commands(): Resender {
    return this.#resenders[0]!;
  }

  /** Takes over the commands and errors of a queue, worker or reader of events. */
  adopt<Part extends QueueBase>(part: Part): Part {
    const backend = part.getBackend() as RedisQueueBackend;
    const isMain = this.#backends.push(backend) === 1;
    // The part passes its connections' errors on with its own, just after this listener has seen them.
    backend.prependListener("error", (error) => {
      this.#lastError = error;
      this.#errors.explainOutage(error);
      this.#failToReach?.(error);
    });
    // BullMQ repeats by itself the one command that no resender sees, which is a worker's wait for a job.
    part.on("error", (error) => error === this.#lastError || isRefusal(error) || this.reportError(error));
    backend.on("close", this.#interrupted);
    backend.client.then(
      (client) => this.#closed || client.on(NODE_LOST, this.#interrupted),
      () => {},
    );
    const resender = new Resender(backend, {
      refused: (error) => isMain && this.#refused(error),
      accepted: () => isMain && this.#errors.outageEnded("refusing"),
    });
    this.#resenders.push(resender);
    if (isMain) {
      backend.on("close", () => this.#closed || this.#errors.outageBegan("disconnected"));
      backend.on("ready", () => this.#errors.outageEnded("disconnected"));
    }
    return part;
  }

  /** Reads the events of `queue` that come after `lastEventId`. */
  listen(queue: string, lastEventId: string): QueueEvents {
    const options = { connection: this.options, lastEventId, blockingTimeout: BLOCKING_READ, autorun: false };
    const reader = this.adopt(new (loadBullMQ().QueueEvents)(queue, options));
    this.#readers.push(reader);
    reader.run().catch((error: Error) => reader.emit("error", error));
    return reader;
  }

  /** Waits for `connecting`, but fails at the first sign that Redis is not there, where BullMQ would try for ever. */
  async reach(connecting: Promise<unknown>): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        const silence = Object.assign(new Error(`no answer in ${OUTAGE_SECONDS} s`), { code: "ETIMEDOUT" });
        // Counted in steps, so that time for which this thread was blocked is not held against Redis.
        let seconds = 0;
        timer = setInterval(
          () => ++seconds >= OUTAGE_SECONDS && this.#failToReach!(this.#lastRefusal ?? silence),
          1000,
        );
        this.#failToReach = reject;
        connecting.then(resolve, reject);
      });
    } catch (error) {
      const failure = this.#target.failure("cannot reach", error);
      failure.message += "; check that Redis is running, and the address and password";
      throw failure;
    } finally {
      clearInterval(timer);
      this.#failToReach = undefined;
    }
  }

  readonly reportError = (error: unknown): void => {
    if (!this.#closed && this.#failToReach === undefined) this.#errors.reportError(error);
  };

  /** Drops every connection now. BullMQ's own gentler ways of closing wait for a Redis that may be gone. */
  close(): void {
    this.#closed = true;
    this.#failToReach?.(new Error("the attempt was given up"));
    this.#errors.close();
    for (const reader of this.#readers) reader.close().catch(this.reportError);
    for (const backend of this.#backends) {
      backend.close(true).catch(this.reportError);
      backend.client.then((client) => client.off(NODE_LOST, this.#interrupted), this.reportError);
    }
    for (const resender of this.#resenders) resender.close();
    this.#forOwnClients(keepClosed);
  }

  readonly #interrupted = (): void => {
    if (!this.#closed) this.#onInterruption();
  };

  #refused(error: unknown): void {
    this.#lastRefusal = error;
    this.#errors.explainOutage(error);
    // While it connects, `reach` says what is wrong.
    if (this.#failToReach === undefined) this.#errors.outageBegan("refusing");
    if (!isReadOnly(error) || this.#target.lendsClient || realTime() - this.#reconnectedAt < RECONNECT_PAUSE) return;
    // After a failover by DNS or a proxy, the old primary stays a replica, and only a new connection finds the new one.
    this.#reconnectedAt = realTime();
    this.#forOwnClients((client) => !this.#closed && client.status === "ready" && client.disconnect(true));
  }

  /** For each client but the one that the program lent. */
  #forOwnClients(act: (client: IRedisClient) => unknown): void {
    for (const backend of this.#backends) {
      const isUsers = backend === this.#backends[0] && this.#target.lendsClient;
      for (const client of [isUsers ? undefined : backend.client, backend.blockingClient]) {
        client?.then(act, this.reportError);
      }
    }
  }
}
