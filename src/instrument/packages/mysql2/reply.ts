/** The way from a command to its caller: the callback or the events, in the caller's scope. */
import type { EventEmitter } from "node:events";
import { nextTick, setImmediate } from "../../../base/real-timers.ts";
import type { Call } from "../../base/call.ts";
import { inCallersScope } from "../../base/scopes.ts";
import type { Callback, Command } from "./internals.ts";
import { noteAbort } from "./promises.ts";

/** The most events that are held back. A statement with more, a batch of many writes, counts as stopped. */
const MOST_HELD = 1000;
const streamsOf = new WeakMap<Command, EventEmitter[]>();

/** As `inCallersScope`, for a callback that may get an `AbortError`. */
export function callersCallback(callback: Callback): Callback {
  return inCallersScope(function (this: unknown, ...args) {
    if (args[0]) noteAbort(args[0]);
    callback.apply(this, args);
  });
}

/** Keeps the streams that are made of `command`, for `abortOf`. */
export function watchStreams(command: Command): void {
  const { stream } = command;
  if (command.onResult || stream === undefined || streamsOf.has(command)) return;
  const streams: EventEmitter[] = [];
  streamsOf.set(command, streams);
  command.stream = (...args) => streams[streams.push(stream.apply(command, args)) - 1]!;
}

/** The error to fail `command` with. If nobody listens, it is not thrown, and does not deliver the cancellation. */
export function abortOf(call: Call, command: Command | undefined): Error {
  if (command === undefined || command.onResult) return call.fail();
  const streams = streamsOf.get(command) ?? [];
  const hasListener = (streams.length > 0 ? streams : [command]).some((emitter) => emitter.listenerCount("error") > 0);
  for (const emitter of [command, ...streams]) emitter.on("error", () => {});
  return hasListener ? call.fail() : call.error();
}

export class Reply {
  /** The statement's own error, if it came while the reply was held. */
  heldError: (Error & { errno?: number }) | undefined = undefined;
  /** Whether rows have been dropped, so that the statement cannot be reported as a success. */
  hasGaps = false;
  /** Whether the caller has been given an error in place of the reply. */
  isReplaced = false;
  readonly #command: Command;
  readonly #callback: Callback | undefined;
  readonly #emit: (name: string | symbol, ...args: unknown[]) => boolean;
  #held: (() => void)[] | undefined = undefined;
  /** mysql2 reports its own `timeout` while the statement runs on. */
  #hasAnswered = false;

  /** Make it in the caller's scope. */
  constructor(command: Command) {
    this.#command = command;
    this.#emit = inCallersScope(command.emit.bind(command));
    command.emit = (name, ...args: unknown[]) => this.#onEvent(name, args);
    if (command.onResult) {
      this.#callback = callersCallback(command.onResult);
      command.onResult = (...args) => this.#onResult(args);
    } else {
      watchStreams(command);
    }
  }

  /** Keeps the outcome back until `pass` or `fail`. Rows that would be events are dropped. */
  hold(): void {
    this.#held ??= [];
  }

  pass(): void {
    nextTick(() => {
      const held = this.#held ?? [];
      this.#held = undefined;
      if (!this.isReplaced) for (const deliver of held) deliver();
    });
  }

  /** Fails the command, with `cause` or with the `AbortError` of that call. Whatever else it reports is dropped. */
  fail(cause: Error | Call): void {
    if (this.isReplaced) return;
    this.isReplaced = true;
    // After a turn of the loop, so that a caller who keeps retrying does not starve the process.
    setImmediate(() => {
      try {
        if (this.#hasAnswered) return;
        const error = "refusal" in cause ? abortOf(cause, this.#command) : cause;
        if (this.#callback === undefined) this.#emit("error", error);
        else this.#callback.call(this.#command, error);
      } finally {
        this.#emit("end");
      }
    });
  }

  #onResult(args: Parameters<Callback>): void {
    if (this.isReplaced) return;
    if (this.#held === undefined) {
      this.#hasAnswered = true;
      return this.#callback!.apply(this.#command, args);
    }
    this.heldError ??= args[0] ?? undefined;
    this.#held.push(() => this.#onResult(args));
  }

  #onEvent(name: string | symbol, args: unknown[]): boolean {
    if (this.isReplaced) return false;
    if (this.#held === undefined) {
      if (name === "error") this.#hasAnswered = true;
      else if (this.#command.listenerCount(name) === 0) return false;
      return this.#emit(name, ...args);
    }
    if (name === "error") this.heldError ??= args[0] as Error;
    else if (this.#command.listenerCount(name) === 0) return false;
    if ((name === "result" && this.#command._fieldCount !== 0) || this.#held.length >= MOST_HELD) this.hasGaps = true;
    else this.#held.push(() => this.#emit(name, ...args));
    return true;
  }
}
