import type { MessagePort, TransferListItem } from "node:worker_threads";
import type { Names } from "../drivers/node/socket-channel.ts";
import type { ClientOptions } from "../io/clients.ts";
import type { ReaderOptions } from "../io/stream-reader.ts";
import type { ThreadFunction } from "./job.ts";
import type { Packed, Thrown } from "./wire.ts";

export type Outcome =
  | { kind: "returned"; id: number; result: Packed }
  | { kind: "threw"; id: number; error: Thrown }
  | { kind: "cancelled"; id: number; message: string };

export type ServiceMessage =
  | { kind: "serve"; service: number; id: number; job: ThreadFunction; options: ClientOptions & ReaderOptions }
  | { kind: "accept"; service: number; connection: number | MessagePort; names: Names }
  | { kind: "close" | "closeUnattended" | "abort" | "cancelHandlers" | "retire"; service: number };

export type ToWorker =
  | { kind: "call"; id: number; job: ThreadFunction; args: Packed }
  | { kind: "cancel"; id: number; message: string | undefined }
  | { kind: "stop" }
  | ServiceMessage;

export interface Counts {
  accepted: number;
  connections: number;
  handlers: number;
}

export type FromWorker =
  | Outcome
  | { kind: "report"; message: string; exception: Thrown | undefined }
  | { kind: "counts"; service: number; counts: Counts };

export type Send<Message> = (message: Message, transferList?: TransferListItem[]) => void;

export interface WorkerSettings {
  port?: MessagePort;
  ledger?: Uint8Array;
  /** Counts the messages sent, as a futex. */
  doorbell?: Int32Array;
  driver?: "node" | "epoll" | "uring";
}

/** The two messages of every job travel as flat lists, since cloning pays for each object and each key. */
type Flat = [id: number, buffers: number[] | undefined, ...rest: unknown[]];

export function flatten<Message extends ToWorker | FromWorker>(message: Message): Message | Flat {
  if (message.kind === "returned") return [message.id, message.result.buffers, message.result.values[0]];
  if (message.kind !== "call") return message;
  return [message.id, message.args.buffers, message.job.moduleUrl, message.job.exportName, ...message.args.values];
}

export function unflattenCall(message: unknown): ToWorker {
  if (!Array.isArray(message)) return message as ToWorker;
  const [id, buffers, moduleUrl, exportName, ...values] = message as Flat;
  return { kind: "call", id, job: { moduleUrl, exportName } as ThreadFunction, args: { values, buffers } };
}

export function unflattenReply(message: unknown): FromWorker {
  if (!Array.isArray(message)) return message as FromWorker;
  const [id, buffers, ...values] = message as Flat;
  return { kind: "returned", id, result: { values, buffers } };
}
