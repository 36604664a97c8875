/**
 * The loop's end of calls from other threads.
 *
 * A handle must survive plain cloning, so it holds no port, only the name of a BroadcastChannel: the *lobby*. A
 * caller posts there until it has been welcomed on a channel of its own, and then leaves, since every member of a
 * channel gets a copy of every message. Replies go on the caller's channel, with a futex for those who block.
 */
import { readlinkSync } from "node:fs";
import workerThreads, { type BroadcastChannel } from "node:worker_threads";
import { outsideScopes, type AsyncContext } from "../../core/current.ts";
import { requireFunction, show } from "../../base/errors.ts";
import { callbackAsyncContext } from "../../transports/base-transport.ts";
import type { AnyFunction } from "../job.ts";
import type { UnknownCalls, Outcome, PendingCalls, Unreadable } from "../messages/messages.ts";
import { findUnknownCalls, takeMessage, unreadable, unreadableValue } from "../messages/lost-calls.ts";
import { TaskHost } from "../workers/task-host.ts";
import { packThrown } from "../messages/thrown.ts";
import { type Packed, unpack } from "../messages/wire.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import { exitHooks } from "../../core/loop/exit.ts";

declare const offered: unique symbol;

/** Lets any thread of this process call the functions that a loop offers. It is plain data: post it, or pass it to a job. */
export interface LoopHandle<Functions = Record<string, (...args: unknown[]) => unknown>> {
  /** The functions on offer. */
  readonly names: readonly string[];
  /** @internal */
  readonly connectChannel: string;
  /** @internal Indexed by CLOSED and REPLIES. */
  readonly shared: Int32Array;
  /** @internal */
  readonly threadId: number;
  /** @internal A path that exists as long as the loop's thread does, where the system has one. */
  readonly threadPath: string | undefined;
  readonly [offered]?: Functions;
}

export const [CLOSED, REPLIES] = [0, 1];

export type Request = { caller: string } & (
  | { kind: "callSoon"; name: string; args: Packed }
  | { kind: "run"; id: number; name: string; args: Packed }
  | { kind: "cancel"; id: number }
  // First, so that the loop knows whom to tell if it cannot read the next.
  | { kind: "hello" }
  // These two count the `callSoon` requests so far, which have no future to say that one was lost.
  | (PendingCalls & { callsSoon: number })
  | { kind: "leave"; callsSoon: number }
);

export type Reply = Outcome | Unreadable | UnknownCalls | { kind: "welcome" | "closed" };

interface KnownCaller {
  readonly channel: BroadcastChannel;
  readonly tasks: TaskHost;
  callsSoon: number;
}

export function openChannel<Message>(
  name: string,
  received: (message: Message | Unreadable) => void,
): BroadcastChannel {
  const channel = outsideScopes(() => new workerThreads.BroadcastChannel(name));
  channel.onmessage = (event) => received((event as { data: Message }).data);
  channel.onmessageerror = (event) => received(unreadable((event as { data: unknown }).data));
  return channel.unref();
}

export function drain<Message>(channel: BroadcastChannel, received: (message: Message | Unreadable) => void): void {
  for (let next; (next = takeMessage(channel as never)) !== undefined;) received(next.message as Message);
}

function ownThreadPath(): string | undefined {
  try {
    return `/proc/${readlinkSync("/proc/thread-self")}`;
  } catch {
    return undefined;
  }
}

export class Offer {
  readonly handle: LoopHandle<never>;
  readonly #loop: LoopCore;
  readonly #functions: Map<string, (...args: unknown[]) => unknown>;
  readonly #asyncContext: AsyncContext;
  readonly #connectChannel: BroadcastChannel;
  readonly #callers = new Map<string, KnownCaller>();
  #whyUnreadable = "";

  constructor(loop: LoopCore, functions: Record<string, AnyFunction>) {
    if (typeof functions !== "object" || functions === null) {
      throw new TypeError(`give the functions to offer by name, as in { add }, not ${show(functions)}`);
    }
    for (const [name, value] of Object.entries(functions)) requireFunction(value, `the offer ${show(name)}`);
    this.#loop = loop;
    this.#functions = new Map(
      Object.entries(functions).map(([name, each]) => [
        name,
        (each as (...args: unknown[]) => unknown).bind(functions),
      ]),
    );
    this.#asyncContext = callbackAsyncContext(loop);
    this.handle = {
      names: [...this.#functions.keys()],
      connectChannel: `asyncio-ts ${crypto.randomUUID()}`,
      shared: new Int32Array(new SharedArrayBuffer(8)),
      threadId: workerThreads.threadId,
      threadPath: ownThreadPath(),
    };
    this.#connectChannel = openChannel(this.handle.connectChannel, this.#received);
    exitHooks.add(this.#close);
    loop.onClose(this.#close);
  }

  readonly #close = (): void => {
    if (!exitHooks.delete(this.#close)) return;
    Atomics.store(this.handle.shared, CLOSED, 1);
    this.#connectChannel.close();
    for (const caller of this.#callers.keys()) {
      this.#reply(caller, { kind: "closed" });
      this.#forget(caller);
    }
    this.#wakeBlocked();
  };

  readonly #received = (request: Request | Unreadable): void => {
    if (request.kind === "unreadable") {
      this.#whyUnreadable = request.reason;
      for (const caller of this.#callers.keys()) this.#reply(caller, request);
      return;
    }
    const { caller } = request;
    const known = this.#callers.get(caller) ?? this.#welcome(caller);
    const { tasks } = known;
    if ("callsSoon" in request) this.#reportLostCalls(known, request.callsSoon);
    if (request.kind === "hello") return;
    if (request.kind === "leave") return this.#forget(caller);
    if (request.kind === "pendingCalls") return this.#reply(caller, findUnknownCalls(tasks, request));
    if (request.kind === "cancel") return tasks.cancel(request.id, undefined);
    if (request.kind === "callSoon") known.callsSoon++;
    const offered = this.#functions.get(request.name)!;
    const args = unpack(request.args);
    this.#asyncContext.runInAsyncScope(() => {
      if (request.kind === "callSoon") this.#loop.facade.callSoon(offered, ...args);
      else tasks.start(request.id, () => offered(...args), request.name, false);
    });
  };

  #reportLostCalls(known: KnownCaller, sent: number): void {
    for (; known.callsSoon < sent; known.callsSoon++) {
      const exception = unreadableValue("an argument", this.#whyUnreadable);
      this.#loop.facade.callExceptionHandler({ message: "A call from callSoonThreadsafe() was not made", exception });
    }
  }

  #welcome(caller: string): KnownCaller {
    const channel = openChannel<Request>(caller, (request) => {
      drain(this.#connectChannel, this.#received); // What the caller posted there came first.
      this.#received(request);
    });
    const send = (outcome: Outcome): void => this.#reply(caller, outcome);
    const entry = { channel, tasks: new TaskHost(this.#loop, { send, packThrown }, true), callsSoon: 0 };
    this.#callers.set(caller, entry);
    this.#reply(caller, { kind: "welcome" });
    return entry;
  }

  #forget(caller: string): void {
    this.#callers.get(caller)?.channel.close();
    this.#callers.delete(caller);
  }

  #reply(caller: string, reply: Reply): void {
    this.#callers.get(caller)?.channel.postMessage(reply);
    this.#wakeBlocked();
  }

  #wakeBlocked(): void {
    Atomics.add(this.handle.shared, REPLIES, 1);
    Atomics.notify(this.handle.shared, REPLIES);
  }
}
