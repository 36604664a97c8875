import type { MessagePort } from "node:worker_threads";
import type { KillGuard } from "../../drivers/system/kill-guard.ts";
import type { DescriptorTable } from "../../drivers/system/descriptor-tracker.ts";
import type { Names } from "../../drivers/node/socket-channel.ts";
import type { Address } from "../../drivers/driver.ts";
import type { FetchSettings } from "../../http/fetch/settings.ts";
import type { RequestSettings } from "../../http/request-settings.ts";
import type { ClientOptions } from "../../net/clients.ts";
import type { ReaderOptions } from "../../streams/stream-reader.ts";
import type { ThreadFunction } from "../job.ts";
import type { Thrown } from "./thrown.ts";
import type { Packed, Transferable } from "./wire.ts";

export type Outcome =
  | { kind: "returned"; id: number; result: Packed }
  | { kind: "threw"; id: number; error: Thrown }
  | { kind: "cancelled"; id: number; message: string };

/** Stands in for a message that could not be read. See lost-calls.ts for this and the next two. */
export type Unreadable = { kind: "unreadable"; reason: string };
export type PendingCalls = { kind: "pendingCalls"; ids: number[]; reason: string };
export type UnknownCalls = { kind: "unknownCalls"; ids: number[]; reason: string };

/** The options of a server that are functions, each as the job that names it. */
export interface OptionJobs {
  timeout: ThreadFunction | undefined;
  onUpgrade?: ThreadFunction | undefined;
}

export type HttpPlan = { job: ThreadFunction; jobs: OptionJobs } & (
  { protocol: "http"; settings: RequestSettings } | { protocol: "fetch"; settings: FetchSettings }
);

/** `job` is the handler of each connection or request, or for "http" makes the server. */
export type ServicePlan =
  | { job: ThreadFunction; protocol: "streams"; options: ClientOptions & ReaderOptions }
  | (HttpPlan & { grace: number; address: Address });

export type ServiceMessage =
  | ({ kind: "serve"; service: number; id: number } & ServicePlan)
  | { kind: "accept"; service: number; connection: number | MessagePort; names: Names }
  | { kind: "close"; service: number; onlyUnattended: boolean; forGood: boolean }
  | { kind: "abort" | "cancelHandlers" | "retire"; service: number };

export type ToWorker =
  | { kind: "call"; id: number; job: ThreadFunction; args: Packed }
  | { kind: "cancel"; id: number; message: string | undefined }
  | { kind: "stop" }
  | PendingCalls
  | ServiceMessage;

export interface Counts {
  accepted: number;
  connections: number;
  handlers: number;
}

/** What a worker tells its pool. */
export type WorkerUpdate =
  | Outcome
  | { kind: "report"; message: string; exception: Thrown | undefined }
  | { kind: "counts"; service: number; counts: Counts }
  | { kind: "serverClosed"; service: number };

export type FromWorker = WorkerUpdate | Unreadable | UnknownCalls;

export type Send<Message> = (message: Message, transferList?: Transferable[]) => void;

/** What a thread is started with. */
export interface WorkerSettings {
  port: MessagePort;
  /** Counts the messages sent, as a futex. */
  sentCount: Int32Array;
  backlog: Int32Array;
  children: Int32Array;
  guard: KillGuard;
  descriptorTable: DescriptorTable | undefined;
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
