/**
 * One socket on which a blocking command can be stopped.
 *
 * CLIENT UNBLOCK names a connection, not a command, and what has been written cannot be taken back. So a blocking command
 * that can be cancelled is never with the server at the same time as another blocking command, and none is written
 * while a CLIENT UNBLOCK is on its way. The later one is held here, with everything after it, in order. The server
 * would not have run them sooner. ioredis counts them as written, so its queue, timeouts and resending work as always.
 */
import type { Socket } from "node:net";
import { setTimeout } from "../../../base/real-timers.ts";
import { warnOnce } from "../../../base/warnings.ts";
import { outsideScopes } from "../../base/scopes.ts";
import { settings } from "../../base/settings.ts";
import { type BlockingCall, blockingCalls, STAND_IN } from "./blocking-call.ts";
import { blocks, takesItem } from "./commands.ts";
import type { Client, Command } from "./members.ts";
import { harmOfReconnecting, reconnect } from "./reconnect.ts";
import { Unblocker } from "./unblocker.ts";

/** The longest pause, in milliseconds, between tries to unblock a command that the server has not come to yet. */
const LONGEST_PAUSE = 100;

/** The CLIENT INFO commands that this library has added. */
export const ownCommands = new WeakSet<Command>();

interface Held {
  readonly command: Command;
  readonly bytes: string | Buffer;
}

/** A slow server must not be taken for one that cannot be reached, so it gets the grace, from 1 to 5 s. */
function unblockTimeoutMs(): number {
  return Math.min(Math.max(settings.grace, 1), 5) * 1000;
}

export class Connection {
  readonly #client: Client;
  readonly #socket: Socket;
  readonly #unblocker: Unblocker;
  /** This is in it while `busy`. */
  readonly #busyOnes: Set<Connection>;
  /** The newest commands of the client's queue, so no more than that has. */
  #held: Held[] = [];
  /** The cancellable command that the server has. */
  #current: BlockingCall | undefined = undefined;
  #unblocking = false;
  #reconnecting = false;
  #retired = false;

  /** `description` is the reply to a CLIENT INFO that has been written to `socket`. */
  constructor(client: Client, socket: Socket, description: Promise<unknown>, busyOnes: Set<Connection>) {
    this.#client = client;
    this.#socket = socket;
    this.#busyOnes = busyOnes;
    this.#unblocker = new Unblocker(client, socket, description);
    // After ioredis's own listener, which has given out the replies.
    socket.on("data", () => this.busy && this.#advance());
    socket.once("close", () => this.#closed());
  }

  /** Whether every command must go through `write`. */
  get busy(): boolean {
    return this.#current !== undefined || this.#unblocking || this.#held.length > 0;
  }

  /** Whether a CLIENT UNBLOCK that was given up on may have hit a later command. */
  get mayGetStrayUnblock(): boolean {
    return this.#unblocker.unconfirmed;
  }

  /** Gives what ioredis is to write for a command that it is about to add to its queue. */
  write(command: Command, bytes: string | Buffer): string | Buffer {
    if (this.#retired) return bytes;
    if (this.#held.length === 0 && this.#admit(command, this.#client.commandQueue.length)) return bytes;
    this.#held.push({ command, bytes });
    this.#busyOnes.add(this);
    return "";
  }

  /** Writes all that is held, and stops nothing from now on. */
  retire(): void {
    if (this.#reconnecting) return;
    this.#retired = true;
    this.#release(this.#held.length);
    this.#unblocker.close();
  }

  /** Whether it may be written behind the first `written` commands of the queue. If so, it is taken to be. */
  #admit(command: Command, written: number): boolean {
    const call = blockingCalls.get(command);
    if (!blocks(command) || call?.withdrawn === true) return true;
    if (this.#current !== undefined || this.#unblocking) return false;
    if (call === undefined) return true;
    for (let place = 0; place < written; place++) {
      const earlier = this.#client.commandQueue.peekAt(place)!.command;
      if (blocks(earlier) && blockingCalls.get(earlier)?.withdrawn !== true) return false;
    }
    this.#current = call;
    this.#busyOnes.add(this);
    call.runner = this;
    return true;
  }

  #placeOf({ command }: BlockingCall): number {
    const queue = this.#client.commandQueue;
    for (let place = 0; place < queue.length - this.#held.length; place++) {
      if (queue.peekAt(place)!.command === command) return place;
    }
    return -1;
  }

  #advance(): void {
    if (this.#current !== undefined && this.#placeOf(this.#current) < 0) this.#dropCurrent();
    // What is held when the socket ends is resent by ioredis.
    if (this.#socket.writable) {
      const written = this.#client.commandQueue.length - this.#held.length;
      const stuck = this.#held.findIndex(({ command }, index) => !this.#admit(command, written + index));
      this.#release(stuck < 0 ? this.#held.length : stuck);
    }
    if (!this.busy) this.#busyOnes.delete(this);
  }

  #release(count: number): void {
    if (count === 0 || !this.#socket.writable) return;
    this.#socket.cork();
    for (const { command, bytes } of this.#held.splice(0, count)) {
      const call = blockingCalls.get(command);
      if (this.#retired && call?.withdrawn === false) call.leaveAlone();
      this.#socket.write(call?.withdrawn === true ? STAND_IN : bytes);
    }
    this.#socket.uncork();
  }

  #dropCurrent(): void {
    // A cluster may have sent it on to another node already.
    if (this.#current?.runner === this) this.#current.runner = undefined;
    this.#current = undefined;
  }

  #closed(): void {
    const call = this.#current;
    this.#dropCurrent();
    this.#held = [];
    this.#retired = true;
    this.#busyOnes.delete(this);
    this.#unblocker.close();
    if (call?.stopped === true && call.runner === undefined) outsideScopes(() => call.withdraw());
  }

  async interrupt(call: BlockingCall): Promise<void> {
    const isWanted = (): boolean => this.#current === call && !this.#retired;
    // A request does nothing if it comes before the command does, or while the server runs the ones before it.
    for (let pause = 1; isWanted(); pause = Math.min(pause * 2, LONGEST_PAUSE)) {
      let failure: Error | undefined;
      this.#unblocking = true;
      try {
        await this.#unblocker.unblock(isWanted, unblockTimeoutMs());
      } catch (error) {
        failure = error as Error;
      }
      this.#unblocking = false;
      if (!this.#retired) this.#advance();
      if (!isWanted() || (failure !== undefined && this.#stopOtherwise(call, failure))) return;
      await new Promise((resolve) => setTimeout(resolve, failure === undefined ? pause : LONGEST_PAUSE).unref());
    }
  }

  /** Gives false if it is too early to say. */
  #stopOtherwise(call: BlockingCall, failure: Error): boolean {
    const place = this.#placeOf(call);
    // An earlier command may have run without its reply having come, and would be run again.
    const isFirst = place === 0 || (place === 1 && ownCommands.has(this.#client.commandQueue.peekAt(0)!.command));
    const harm = isFirst ? harmOfReconnecting(this.#client, this.#socket, call, place) : undefined;
    if (isFirst && harm === undefined) {
      this.#reconnecting = true;
      reconnect(this.#client, this.#socket);
      return true;
    }
    if (!takesItem(call.command)) call.withdraw();
    if (harm === undefined) return false;
    warnOnce(
      "ASYNCIO_REDIS_STILL_BLOCKED",
      `a cancelled ${call.command.name.toUpperCase()} runs on in Redis. CLIENT UNBLOCK failed (${failure.message}), and ` +
        `the connection cannot be closed since ${harm}: allow CLIENT INFO, CLIENT LIST and CLIENT UNBLOCK, or give ` +
        "blocking commands a connection of their own",
    );
    return true;
  }
}
