/** The parent's end of a worker, which is a thread or a process. */
import type { TransferListItem } from "node:worker_threads";
import { BrokenExecutorError } from "../executor.ts";
import type { FromWorker, News, ToWorker } from "../messages/messages.ts";
import { lostOutcome } from "../messages/roll-call.ts";

export interface WorkerEvents {
  message(message: News): void;
  /** The ids of the calls that have no outcome yet. */
  pending(): number[];
  /** Called once, after the last message. `error` says how it ended. */
  exit(error: BrokenExecutorError): void;
}

export interface RemoteWorker {
  /** Makes a descriptor the worker's, to be closed if it dies. Only for a thread that can take one. */
  readonly entrust: ((fd: number) => void) | undefined;
  /** Throws if the message cannot be cloned. */
  send(message: ToWorker, transferList?: TransferListItem[]): void;
  keepProcessAlive(on: boolean): void;
  kill(): void;
}

export type StartWorker = (events: WorkerEvents) => RemoteWorker;

export function entryUrl(): URL {
  return new URL("./worker.js", import.meta.url);
}

export function workerEnded(how: string, cause?: unknown): BrokenExecutorError {
  return new BrokenExecutorError(`the worker ${how}`, cause === undefined ? undefined : { cause });
}

/** Passes a worker's message on to its pool. One that could not be read, at either end, becomes its call's failure. */
export function dispatch(message: FromWorker, worker: RemoteWorker, events: WorkerEvents): void {
  if (message.kind === "unreadable") return worker.send({ ...message, kind: "rollCall", ids: events.pending() });
  if (message.kind !== "absent") return events.message(message);
  const pending = new Set(events.pending());
  for (const id of message.ids) if (pending.has(id)) events.message(lostOutcome(id, message.reason));
}
