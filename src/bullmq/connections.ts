import type { ConnectionOptions, IRedisClient, QueueBase, QueueEvents, RedisQueueBackend } from "bullmq";
import { clearInterval, clearTimeout, setInterval, setTimeout } from "../base/real-timers.ts";
import { loadBullMQ } from "./load-bullmq.ts";
import { BLOCKING_READ } from "./settings.ts";
import type { Target } from "./target.ts";

export type Report = (message: string, ...exception: [unknown?]) => void;

/** Seconds for which the first connection may stay silent, and for which an outage goes unreported. */
const PATIENCE = 5;

/** BullMQ may be waiting to renew a connection after an outage, and takes its end as the moment to do that. */
function keepClosed(client: IRedisClient): void {
  client.on("error", () => {}).on("connecting", () => client.disconnect());
}

/** The connections that BullMQ holds for one caller or worker: whether they came up, what ails them, and their end. */
export class Connections {
  readonly #target: Target;
  readonly #report: Report;
  readonly #backends: RedisQueueBackend[] = [];
  readonly #readers: QueueEvents[] = [];
  #outage: NodeJS.Timeout | undefined;
  #failToReach: ((error: unknown) => void) | undefined;
  #lastError: unknown = new Error("the connection was closed");
  #closed = false;

  constructor(target: Target, report: Report) {
    this.#target = target;
    this.#report = report;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get options(): ConnectionOptions {
    return this.#target.connection(() => !this.#closed);
  }

  /** Takes over the errors of a queue, worker or reader of events. */
  adopt<Part extends QueueBase>(part: Part): Part {
    const backend = part.getBackend() as RedisQueueBackend;
    this.#backends.push(backend);
    // The part passes its connections' errors on with its own, just after this listener has seen them.
    backend.prependListener("error", (error) => {
      this.#lastError = error;
      this.#failToReach?.(error);
    });
    part.on("error", (error) => error === this.#lastError || this.complain(error));
    if (this.#backends.length === 1) this.#watchForOutages(backend);
    return part;
  }

  /** Reads the events of `queue` that come after `lastEventId`. */
  listen(queue: string, lastEventId: string): QueueEvents {
    const options = { connection: this.options, lastEventId, blockingTimeout: BLOCKING_READ };
    const reader = this.adopt(new (loadBullMQ().QueueEvents)(queue, options));
    this.#readers.push(reader);
    return reader;
  }

  /** Waits for `connecting`, but fails at the first sign that Redis is not there, where BullMQ would try for ever. */
  async reach(connecting: Promise<unknown>): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    try {
      await new Promise((resolve, reject) => {
        const silence = Object.assign(new Error(`no answer in ${PATIENCE} s`), { code: "ETIMEDOUT" });
        // Counted in steps, so that time for which this thread was blocked is not held against Redis.
        let seconds = 0;
        timer = setInterval(() => ++seconds >= PATIENCE && reject(silence), 1000);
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

  readonly complain = (error: unknown): void => {
    if (this.#closed || this.#failToReach !== undefined) return;
    this.#report("BullMQ reported an error", this.#target.failure("trouble with", error));
  };

  /** Drops every connection now. BullMQ's own gentler ways of closing wait for a Redis that may be gone. */
  close(): void {
    this.#closed = true;
    this.#failToReach?.(new Error("the attempt was given up"));
    clearTimeout(this.#outage);
    for (const reader of this.#readers) reader.close().catch(this.complain);
    for (const backend of this.#backends) {
      backend.close(true).catch(this.complain);
      const isUsers = backend === this.#backends[0] && this.#target.lendsClient;
      for (const client of [isUsers ? undefined : backend.client, backend.blockingClient]) {
        client?.then(keepClosed, this.complain);
      }
    }
  }

  #watchForOutages(backend: RedisQueueBackend): void {
    const report = (): void => {
      const failure = this.#target.failure("cannot reach", this.#lastError);
      this.#report(`Redis has been away for ${PATIENCE} s; jobs wait until it is back`, failure);
    };
    backend.on("close", () => {
      if (!this.#closed) this.#outage ??= setTimeout(report, PATIENCE * 1000);
    });
    backend.on("ready", () => {
      clearTimeout(this.#outage);
      this.#outage = undefined;
    });
  }
}
