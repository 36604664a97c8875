/**
 * A blocking command whose caller can be cancelled. Until it is written it can be withdrawn. After that only its reply
 * or the end of its connection settles it, so an item that the server has popped always reaches the caller.
 */
import { setImmediate } from "../../../base/real-timers.ts";
import type { Call } from "../../base/call.ts";
import { takesItem } from "./commands.ts";
import type { Command, Commander } from "./members.ts";

/** Goes in place of a withdrawn command that ioredis has counted, so that each later reply finds its own command. */
export const STAND_IN = "*1\r\n$4\r\nPING\r\n";

export const blockingCalls = new WeakMap<Command, BlockingCall>();

export function isUnblocked(error: Error): boolean {
  return /^UNBLOCKED client unblocked via CLIENT UNBLOCK/.test(error.message);
}

export class BlockingCall {
  readonly command: Command;
  /** What the program gave it to. */
  readonly commander: Commander;
  /** It is never written again, and whatever answers it, it fails. */
  withdrawn = false;
  /** The connection, while the server may be running it. */
  runner: { interrupt(call: BlockingCall): Promise<void> } | undefined = undefined;
  #succeeded = false;
  #watching = false;
  #failure: Error | undefined = undefined;
  #promise: unknown = undefined;
  readonly #call: Call;
  readonly #failEarly: ((error: Error) => void) | undefined;

  /** `failEarly` fails the caller without a reply. The results of a pipeline come together, so it has none. */
  constructor(command: Command, commander: Commander, call: Call, failEarly?: (error: Error) => void) {
    this.command = command;
    this.commander = commander;
    this.#call = call;
    this.#failEarly = failEarly;
    blockingCalls.set(command, this);
  }

  get stopped(): boolean {
    return this.#call.stopped;
  }

  /** Whether an item would be lost if its caller stopped waiting now. */
  get mayHaveItem(): boolean {
    return takesItem(this.command) && (this.#succeeded || this.runner !== undefined);
  }

  /** Call it each time that ioredis is about to send the command. It resends after a reconnect and a redirection. */
  beforeSending(): void {
    // A cluster's pipeline gives its commands new promises when it retries.
    if (this.#promise !== this.command.promise) this.#observe();
    if (this.stopped) return this.withdraw();
    if (this.#watching) return;
    this.#watching = true;
    this.#call.watch(() => (this.runner === undefined ? this.withdraw() : void this.runner.interrupt(this)));
  }

  /** Call it first. A refusal comes after a turn of Node's loop, or a caller that retries would starve the process. */
  begin(): void {
    const refusal = this.#call.refusal();
    if (refusal !== undefined) {
      this.#failure = refusal;
      this.#neverWrite();
      if (this.#failEarly !== undefined) setImmediate(this.#failEarly, refusal);
    }
    this.beforeSending();
  }

  withdraw(): void {
    if (this.withdrawn) return;
    this.#neverWrite();
    this.#failEarly?.(this.#error());
  }

  /** It cannot be stopped after all, and needs no stopping. */
  leaveAlone(): void {
    this.#call.end();
    blockingCalls.delete(this.command);
  }

  #neverWrite(): void {
    this.withdrawn = true;
    this.command.toWritable = () => STAND_IN;
  }

  /** The cancellation is delivered once, however often ioredis settles the command. */
  #error(): Error {
    return (this.#failure ??= this.#call.fail());
  }

  #observe(): void {
    const { command } = this;
    const { resolve, reject } = command;
    this.#promise = command.promise;
    const end = (): void => {
      this.#watching = false;
      this.#call.end();
    };
    command.resolve = (reply) => {
      end();
      if (this.withdrawn) return reject.call(command, this.#error());
      this.#succeeded = reply !== null;
      return resolve.call(command, reply);
    };
    command.reject = (error) => {
      end();
      if (this.stopped && isUnblocked(error)) this.withdraw();
      reject.call(command, this.withdrawn ? this.#error() : error);
    };
  }
}
