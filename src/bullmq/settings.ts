/** What callers and workers tell BullMQ, and must agree on. Times are in milliseconds, as BullMQ's are. */

export const STALLING = {
  /** With up to two checks after it, a dead worker is noticed within 12 s. */
  lockDuration: 10_000,
  /** Often, so that nearly the whole of a lock is left when a pause or an outage begins. */
  lockRenewTime: 1000,
  stalledInterval: 1000,
  /** BullMQ's limit is the same for every job. A job's own `attempts` decides instead: see `startsLeft`. */
  maxStalledCount: 2 ** 31 - 1,
} as const;

/** How long a blocking read lasts. BullMQ's timer for one can outlive a connection that is closed during an outage. */
export const BLOCKING_READ = 2000;

/** How many requests to cancel a running job are kept, in Redis and by each worker. */
export const CANCELLATIONS_KEPT = 10_000;

/** Those requests have an event stream of their own, so that workers need not read every result. */
export function cancellationsOf(queue: string): string {
  return `${queue}.cancellations`;
}

/** How long a caller or worker that is closing waits for a Redis that does not answer. */
export const CLOSE_TIMEOUT_MS = 3000;

export const WORKER_LOST =
  "its worker died, or was blocked or cut off from Redis for 10 s. Give a worker with CPU-bound jobs an executor " +
  "(--threads); give attempts to run such a job again";

interface Attempts {
  stalledCounter: number;
  attemptsMade: number;
  opts: { attempts?: number };
}

/** The starts that a job has left. Each was used up by a worker that died (a stall) or that gave the job up. */
export function startsLeft({ stalledCounter, attemptsMade, opts }: Attempts): number {
  return (opts.attempts || 1) - stalledCounter - attemptsMade;
}
