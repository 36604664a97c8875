/** Tells the errors of a Redis that cannot serve for the moment from those that are the command's own. */

/** Redis 6 puts the code of a script's error in the middle, and ioredis its own words around a cluster's. */
const PASSING =
  /(?:^|\s-)(?:READONLY|LOADING|MASTERDOWN|NOREPLICAS|CLUSTERDOWN|TRYAGAIN|UNBLOCKED|BUSY) |^Too many Cluster redirections|^Failed to refresh slots cache|^Reached the max retries per request/;

function messagesOf(error: unknown): string[] {
  // A transaction fails as a whole, with the errors of its commands attached.
  const { message, previousErrors = [] } = (error ?? {}) as { message?: unknown; previousErrors?: unknown[] };
  return [String(message), ...previousErrors.flatMap(messagesOf)];
}

/** Whether a failover or a restart explains `error`, so that the same command may succeed later. */
export function isRefusal(error: unknown): boolean {
  return messagesOf(error).some((message) => PASSING.test(message));
}

/** Whether the server at the other end is a replica. */
export function isReadOnly(error: unknown): boolean {
  return messagesOf(error).some((message) => /(?:^|\s-)READONLY /.test(message));
}

/** A cluster's client says this while it still reconnects. Any other says it only when it has ended. */
export function isClosure(error: unknown): boolean {
  return messagesOf(error).includes("Connection is closed.");
}
