/** The parent's end of a worker, which is a thread or a process. */
import { join } from "node:path";
import { NotImplementedError } from "../../base/errors.ts";
import { distFolder, KEEP_EXTERNAL } from "../../base/package-location.ts";
import { BrokenExecutorError } from "../executor.ts";
import type { FromWorker, WorkerUpdate, ToWorker } from "../messages/messages.ts";
import type { Transferable } from "../messages/wire.ts";
import { lostOutcome } from "../messages/lost-calls.ts";

export interface WorkerEvents {
  message(message: WorkerUpdate): void;
  /** The ids of the calls that have no outcome yet. */
  pending(): number[];
  /** Called once, after the last message. `error` says how it ended. */
  exit(error: BrokenExecutorError): void;
}

export interface RemoteWorker {
  /** Makes a descriptor the worker's, to be closed if it dies. Only for a thread that can take one. */
  readonly trackDescriptor: ((fd: number) => void) | undefined;
  /** Throws if the message cannot be cloned. */
  send(message: ToWorker, transferList?: Transferable[]): void;
  keepProcessAlive(on: boolean): void;
  kill(): void;
}

export type StartWorker = (events: WorkerEvents) => RemoteWorker;

/** The file that every worker starts from. A pool asks for it when it is made, so that a bundle fails early. */
export function workerEntry(): string {
  const dist = distFolder();
  if (dist !== undefined) return join(dist, "worker.js");
  throw new NotImplementedError(`workers start from a file of the package, which a bundle lacks: ${KEEP_EXTERNAL}`);
}

export function workerEnded(how: string, cause?: unknown): BrokenExecutorError {
  return new BrokenExecutorError(`the worker ${how}`, cause === undefined ? undefined : { cause });
}

/** Passes a worker's message on to its pool. One that could not be read, at either end, becomes its call's failure. */
export function dispatch(message: FromWorker, worker: RemoteWorker, events: WorkerEvents): void {
  if (message.kind === "unreadable") return worker.send({ ...message, kind: "pendingCalls", ids: events.pending() });
  if (message.kind !== "unknownCalls") return events.message(message);
  const pending = new Set(events.pending());
  for (const id of message.ids) if (pending.has(id)) events.message(lostOutcome(id, message.reason));
}
