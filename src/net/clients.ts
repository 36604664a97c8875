import type { AsyncContext } from "../core/current.ts";
import type { Duration } from "../base/duration.ts";
import { CancelledError } from "../base/errors.ts";
import { Listener } from "../core/future.ts";
import type { Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import type { Channel } from "../drivers/driver.ts";
import { callbackAsyncContext } from "../transports/base-transport.ts";
import { attach } from "./connect.ts";
import { serverTls, type ServerTlsOptions, type Tls } from "./tls.ts";
import { type Protocol, keepAliveSeconds, type Transport } from "../transports/transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** The connections of a server and their handlers, wherever those run. */
export interface Clients {
  readonly connections: number;
  readonly handlers: number;
  /** Set if they have short requests, which get this many seconds to finish when the server is disposed of. */
  readonly grace?: number;
  /** Has their owner called whenever either count has gone down. */
  whenFewer(callback: () => void): void;
  accept(channel: Channel): void;
  /**
   * With `onlyUnattended`, a connection whose handler is still running is left to that handler. `forGood` says that
   * the server is ending.
   */
  close(onlyUnattended: boolean, forGood?: boolean): void;
  abort(): void;
  cancelHandlers(): void;
  /** The server no longer owns `task`, if it was a handler: it is the one that shuts the server down. */
  disown?(task: Task<unknown> | undefined): void;
}

export interface ClientOptions extends ServerTlsOptions {
  /** Probes a client once its connection has been idle this long; `true` is 60 s. */
  keepAlive?: Duration | boolean | null;
}

/** Clients on the server's own loop. */
export class LocalClients implements Clients {
  readonly loop: LoopCore;
  readonly #factory: () => Protocol;
  readonly #tls: Tls | undefined;
  readonly #keepAlive: number | undefined;
  readonly #asyncContext: AsyncContext;
  readonly #transports = new Set<Transport>();
  readonly #handshakes = new Set<Task<unknown>>();
  readonly #handlers = new Map<Task<unknown>, Transport>();
  #closeAfterHandler = false;
  #onFewer: (() => void) | undefined;

  constructor(loop: LoopCore, factory: () => Protocol, options: ClientOptions) {
    this.loop = loop;
    this.#factory = factory;
    this.#tls = serverTls(options);
    this.#keepAlive = keepAliveSeconds(options.keepAlive);
    this.#asyncContext = callbackAsyncContext(loop);
  }

  get connections(): number {
    return this.#transports.size + this.#handshakes.size;
  }

  get handlers(): number {
    return this.#handlers.size;
  }

  whenFewer(callback: () => void): void {
    this.#onFewer = callback;
  }

  accept(channel: Channel): void {
    if (this.#keepAlive !== undefined) channel.setKeepAlive(this.#keepAlive);
    this.#asyncContext.runInAsyncScope(this.#tls === undefined ? this.#attach : this.#shakeHands, this, channel);
  }

  /** Owns `task` until `handlerEnded`. */
  addHandler(task: Task<unknown>, transport: Transport): void {
    this.#handlers.set(task, transport);
  }

  handlerEnded(task: Task<unknown>): void {
    if (this.#closeAfterHandler) this.#handlers.get(task)?.close();
    this.disown(task);
  }

  disown(task: Task<unknown> | undefined): void {
    if (task !== undefined && this.#handlers.delete(task)) this.#onFewer?.();
  }

  close(onlyUnattended: boolean): void {
    const attended = new Set(onlyUnattended ? this.#handlers.values() : []);
    this.#closeAfterHandler ||= onlyUnattended;
    for (const handshake of this.#handshakes) handshake.cancel();
    for (const transport of this.#transports) if (!attended.has(transport)) transport.close();
  }

  abort(): void {
    for (const handshake of this.#handshakes) handshake.cancel();
    for (const transport of this.#transports) transport.abort();
  }

  cancelHandlers(): void {
    for (const task of this.#handlers.keys()) if (task.scope.requests === 0) task.cancelBecause("shutdown");
  }

  #attach(channel: Channel): void {
    try {
      const { transport } = attach(this.loop, channel, this.#factory, this.#tls);
      this.#transports.add(transport);
      transport.whenLost(this.#forget);
    } catch (exception) {
      this.loop.facade.callExceptionHandler({ message: "Exception in a server's protocol factory", exception });
      this.#onFewer?.();
    }
  }

  #shakeHands(channel: Channel): void {
    const handshake = this.loop.facade.createTask(this.#secureAndAttach(channel), { name: "TLS handshake" });
    this.#handshakes.add(handshake);
    new Listener(handshake, () => {
      if (handshake.cancelled()) channel.destroy(); // It may not have begun.
      this.#handshakes.delete(handshake);
      this.#onFewer?.();
    });
  }

  *#secureAndAttach(channel: Channel): Steps<void> {
    try {
      this.#attach(yield* this.#tls!.secure(this.loop, channel));
    } catch (exception) {
      if (exception instanceof CancelledError) throw exception;
      // Strangers on the network cause these at will, so they are worth a report only while debugging.
      if (this.loop.facade.getDebug())
        this.loop.facade.callExceptionHandler({ message: "A client's TLS handshake failed", exception });
    }
  }

  readonly #forget = (transport: Transport): void => {
    this.#transports.delete(transport);
    this.#onFewer?.();
  };
}
