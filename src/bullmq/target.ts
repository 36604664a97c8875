import type { ConnectionOptions, RedisOptions } from "bullmq";
import { show } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";

export interface QueueOptions {
  /** The name of the queue, the same for its callers and its workers. */
  queue: string;
  /** BullMQ's `connection`: `{ url }`, `{ host, port, password }`, or a Redis client of yours, which is left open. */
  connection: ConnectionOptions;
}

export const QUEUE_OPTIONS: OptionNames<QueueOptions> = { queue: true, connection: true };

const URL_FORM = "redis://user:password@host:6379/0, rediss://… or the absolute path of a socket";

function isClient(connection: object): connection is { options?: RedisOptions } {
  return "duplicate" in connection && typeof connection.duplicate === "function";
}

/** ioredis takes nearly any text for a URL, and fills in localhost. No error here may quote it, for its password. */
function readUrl(url: unknown): RedisOptions {
  if (typeof url === "string" && /^\/(?!\/)/.test(url)) {
    const [path, query] = url.split("?");
    return { path, password: new URLSearchParams(query).get("password") ?? undefined };
  }
  try {
    const { protocol, hostname, port, username, password, pathname, searchParams, hash } = new URL(url as string);
    decodeURIComponent(username);
    const secret = decodeURIComponent(password) || (searchParams.get("password") ?? undefined);
    // An @ after the host is the end of a password that has a bare /, ? or # in it.
    const whole = /^\/?\d*$/.test(pathname) && hash === "" && ![...searchParams.keys()].join().includes("@");
    if (/^rediss?:$/.test(protocol) && /^redis/i.test(url as string) && hostname !== "" && whole) {
      return { host: hostname, port: Number(port || 6379), password: secret };
    }
  } catch {
    // Node's error holds the URL.
  }
  const problem = url === undefined || url === "" ? "is missing" : "is not valid";
  throw new TypeError(`the URL of Redis ${problem}: write ${URL_FORM}, with the password percent-encoded`);
}

/** A queue and the Redis that holds it. It can be named in messages, with no password. */
export class Target {
  readonly queue: string;
  readonly #connection: ConnectionOptions;
  readonly #place: string;
  readonly #password: string | undefined;

  constructor(caller: string, options: QueueOptions | null | undefined) {
    const { queue, connection } = options ?? {};
    if (typeof queue !== "string" || queue === "") {
      throw new TypeError(`${caller} needs the name of a queue, as in { queue: "jobs" }, not ${show(queue)}`);
    }
    if (queue.includes(":")) throw new RangeError("the name of a queue cannot have a colon in it");
    if (typeof connection !== "object" || connection === null || connection instanceof URL) {
      throw new TypeError(`${caller} needs a connection, as in { connection: { url: "redis://host:6379" } }`);
    }
    const given: RedisOptions = isClient(connection) ? (connection.options ?? {}) : connection;
    if (given.keyPrefix) throw new TypeError("BullMQ cannot work with keyPrefix: put the prefix in the queue's name");
    if (isClient(connection) && given.maxRetriesPerRequest) {
      throw new TypeError("BullMQ needs a client that waits for Redis: make it with maxRetriesPerRequest: null");
    }
    const hasUrl = given.url != null || ("url" in given && given.host == null && given.path == null);
    const found = hasUrl && !isClient(connection) ? readUrl(given.url) : given;
    const address = (found.path as string | undefined) ?? (found.host && `${found.host}:${found.port ?? 6379}`);
    this.queue = queue;
    this.#connection = connection;
    this.#place = address ? `Redis at ${address}` : "Redis";
    this.#password = found.password || given.password;
  }

  /** Whether the connection is a client that belongs to the program. */
  get lendsClient(): boolean {
    return isClient(this.#connection);
  }

  /** What to give BullMQ. Its connections stop trying once `isWanted` is false. */
  connection(isWanted: () => boolean): ConnectionOptions {
    if (isClient(this.#connection)) return this.#connection;
    return {
      // BullMQ's own pauses grow to 20 s, which is longer than a lock lasts.
      retryStrategy: (tries: number) => (isWanted() ? Math.min(50 * tries, 500) : null),
      disconnectTimeout: 100,
      ...this.#connection,
      // A command must wait for Redis to come back. One that failed might still have been carried out.
      maxRetriesPerRequest: null,
    };
  }

  /** A new error that says `what` and why. `cause` is not kept, since ioredis puts the password in its fields. */
  failure(what: string, cause: unknown): Error {
    const { message, code } = cause as NodeJS.ErrnoException;
    const reason = String(message || code);
    const safe = this.#password ? reason.replaceAll(this.#password, "***") : reason;
    return Object.assign(new Error(`${what} ${this.toString()}: ${safe}`), code === undefined ? {} : { code });
  }

  toString(): string {
    return `the queue ${show(this.queue)} of ${this.#place}`;
  }
}
