/** Real connections to one server, and the waiting for it in real time. */
import net, { type Socket } from "node:net";
import { RuntimeError } from "../../base/errors.ts";
import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { formatEndpoint } from "../../drivers/address.ts";
import type { Endpoint } from "../../drivers/driver.ts";
import { Inbox } from "./inbox.ts";

/** Real seconds for what a server does at once: connecting, logging in, a command of Redis's. */
export const ANSWER_LIMIT = 5;
/** Limits are counted in ticks of so many milliseconds, so that a stall of this process is only one. */
const TICK = 100;

export class Wire {
  readonly inbox = new Inbox("replies");
  readonly #socket: Socket;
  #connected = false;
  #closed = false;
  #error: Error | undefined;

  constructor(to: Endpoint, changed: (failure?: Error) => void) {
    const socket = net.connect(typeof to === "string" ? { path: to } : { ...to, noDelay: true });
    // Whoever waits for it has a timer, which keeps the process alive. A simulation looks only at handles that do.
    this.#socket = socket.unref();
    socket.on("connect", () => ((this.#connected = true), changed()));
    socket.on("error", (error) => (this.#error = error));
    socket.on("close", () => ((this.#closed = true), changed()));
    socket.on("data", (chunk: Buffer) => {
      try {
        this.inbox.add(chunk);
        changed();
      } catch (error) {
        socket.destroy();
        changed(error as Error);
      }
    });
  }

  get connected(): boolean {
    return this.#connected;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get cause(): string {
    const error: NodeJS.ErrnoException | undefined = this.#error;
    return error?.code ?? error?.message ?? "closed";
  }

  write(...parts: Buffer[]): void {
    if (this.#socket.writable) this.#socket.write(parts.length === 1 ? parts[0]! : Buffer.concat(parts));
  }

  end(): void {
    this.#socket.end();
  }

  destroy(): void {
    this.#socket.destroy();
  }
}

export class Remote {
  /** Such as "PostgreSQL at 127.0.0.1:5432". */
  readonly name: string;
  readonly #to: Endpoint;
  readonly #wires = new Set<Wire>();
  readonly #watchers = new Set<() => void>();
  #failure: Error | undefined;
  #limit = ANSWER_LIMIT;
  #wasReached = false;

  constructor(product: string, to: Endpoint) {
    this.name = `${product} at ${formatEndpoint(to)}`;
    this.#to = to;
  }

  error(complaint: string): RuntimeError {
    return new RuntimeError(`${this.name} ${complaint}`);
  }

  async connect(): Promise<Wire> {
    const wire: Wire = new Wire(this.#to, (failure) => {
      this.#failure ??= failure;
      if (wire.closed) this.#wires.delete(wire);
      for (const watcher of this.#watchers) watcher();
    });
    this.#wires.add(wire);
    await this.until(() => wire.connected || wire.closed, "took no connection");
    if (wire.connected) {
      this.#wasReached = true;
      return wire;
    }
    if (this.#wasReached) throw this.error(`died or shut down during the run (${wire.cause})`);
    throw this.error(`cannot be reached (${wire.cause}): start it, or correct the address given to bridge()`);
  }

  /** The server has let go of the session by the time that it closes its own side. */
  async disconnect(wire: Wire): Promise<void> {
    wire.end();
    await this.until(() => wire.closed, "did not end a session");
  }

  /** Gives whether `condition` came true within about so many milliseconds. */
  async within(milliseconds: number, condition: () => boolean): Promise<boolean> {
    for (let left = milliseconds; left > 0 && !this.#holds(condition); left -= TICK) {
      await this.#tick(Math.min(left, TICK), condition);
    }
    return this.#holds(condition);
  }

  async until(condition: () => boolean, complaint = "did not answer"): Promise<void> {
    if (await this.within(this.#limit * 1000, condition)) return;
    throw this.error(
      `${complaint} in ${this.#limit} s of real time: check that it is not stuck, and the address and protocol given to bridge()`,
    );
  }

  /** After a failure, a server that may be stuck gets less time to close its sessions. */
  shortenTimeout(): void {
    this.#limit = 1;
    this.#failure = undefined;
  }

  /** Drops whatever is still open. */
  async destroy(): Promise<void> {
    this.#failure = undefined;
    for (const wire of this.#wires) wire.destroy();
    await this.within(ANSWER_LIMIT * 1000, () => this.#wires.size === 0);
  }

  /** Ends early if `condition` comes true. */
  #tick(milliseconds: number, condition: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const stop = (): void => {
        clearTimeout(timer);
        this.#watchers.delete(watcher);
        resolve();
      };
      const watcher = (): void => {
        try {
          if (this.#holds(condition)) stop();
        } catch (error) {
          reject(error);
          stop();
        }
      };
      const timer = setTimeout(stop, milliseconds);
      this.#watchers.add(watcher);
    });
  }

  #holds(condition: () => boolean): boolean {
    if (this.#failure !== undefined) throw this.#failure;
    return condition();
  }
}
