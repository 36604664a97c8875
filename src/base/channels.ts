/** The `node:diagnostics_channel` events. A publisher asks `hasSubscribers` first, so that with none it builds nothing. */
import { channel } from "node:diagnostics_channel";
import type { CancelReason } from "./errors.ts";

interface Publisher<Message> {
  readonly hasSubscribers: boolean;
  publish(message: Message): void;
}

export const deadlineExpired: Publisher<{
  /** The `name` of a `timeout`. */
  name: string | undefined;
  /** The seconds that it allowed. */
  timeout: number;
  /** Set if it was the `timeout` of a server: Node's request under `serveHttp`, and the `Request` under `serveFetch`. */
  request: unknown;
}> = channel("asyncio-ts:deadline:expired");

export const callCancelled: Publisher<{
  /** As in its error: "the query". It holds none of the program's data. */
  call: string;
  outcome: "stopped" | "refused";
  reason: CancelReason;
}> = channel("asyncio-ts:call:cancelled");

export const waiterRejected: Publisher<{
  /** "Limiter", or the package whose pool it is. */
  queue: string;
  /** "full" past `maxWaiting`. Otherwise why it was cancelled while it waited. */
  reason: "full" | CancelReason;
  /** In seconds. */
  waited: number;
  /** How many others are waiting. */
  waiting: number;
}> = channel("asyncio-ts:waiter:rejected");
