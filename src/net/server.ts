import { alwaysStarted, type Coroutine, fromSteps } from "../core/coroutine.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { cancelledError, RuntimeError, TimeoutError } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { formatEndpoint } from "../drivers/address.ts";
import type { Address, Channel, Listener } from "../drivers/driver.ts";
import { WaitQueue } from "../sync/wait-queue.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { timeout } from "../tasks/timeout.ts";
import { emptyBacklog, whenBacklogEmpty } from "./backlog.ts";
import type { Clients } from "./clients.ts";
import type { Resource } from "../core/loop/resources.ts";
import type { EventLoop } from "../core/loop/loop-facade.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

export const DEFAULT_GRACE = 5;
/** Seconds that clients get to take their last bytes when the server's owner is itself on the way out. */
export const DISPOSAL_GRACE = 1;

/** Listens on one or more addresses, and owns the connections that it accepts and their handlers. */
export class Server implements AsyncDisposable {
  readonly #loop: LoopCore;
  readonly #clients: Clients;
  readonly #changed = new WaitQueue();
  #listeners: Listener[] = [];
  #state: "bound" | "serving" | "closed" = "bound";
  #servingForever = false;
  #name = "Server";
  #onEnded: (() => void) | undefined;
  #accepted = 0;

  /** @internal */
  constructor(loop: LoopCore, clients: Clients) {
    this.#loop = loop;
    this.#clients = clients;
    clients.whenFewer(() => this.#review());
  }

  /** Where it listens. Empty for a Unix socket, and once it is closed. */
  get addresses(): Address[] {
    return this.#listeners.flatMap(({ endpoint }) => (typeof endpoint === "string" ? [] : [{ ...endpoint }]));
  }

  /** The loop that it belongs to. */
  getLoop(): EventLoop {
    return this.#loop.publicLoop;
  }

  /** Whether it has started accepting, and has not been closed. */
  isServing(): boolean {
    return this.#state === "serving";
  }

  /**
   * Starts accepting, for a server made with `startServing: false`.
   *
   * If cancelled: it never waits, so it cannot be.
   */
  startServing(): Coroutine<void> {
    return fromSteps(this.#startServing());
  }

  /**
   * Accepts until it is cancelled, or the server is closed and its last client has left, and then throws
   * `CancelledError`. To end it from outside without waiting for idle clients, use `shutdown()`.
   *
   * If cancelled: stops accepting, cancels the handlers and closes the clients, as disposal does.
   */
  serveForever(): Coroutine<never> {
    return alwaysStarted(this.#serveForever());
  }

  /** Stops listening. Connections that are open stay open. */
  close(): void {
    if (this.#state === "closed") return;
    this.#state = "closed";
    for (const listener of this.#listeners.splice(0)) listener.close();
    this.#loop.resources.untrack(this);
    this.#review();
  }

  /**
   * Waits until the server is closed and its last connection has ended.
   *
   * If cancelled: only this wait ends.
   */
  waitClosed(): Coroutine<void> {
    return fromSteps(this.#untilGone(false));
  }

  /** Closes every connection, after sending what was written to it. */
  closeClients(): void {
    this.#clients.close(false);
  }

  /** Closes every connection at once. */
  abortClients(): void {
    this.#clients.abort();
  }

  /**
   * Stops accepting and closes the clients. Those left after `grace` are aborted, and then the
   * handlers still running are cancelled. Returns as soon as all are gone.
   *
   * If cancelled: the grace period ends at once.
   */
  shutdown(
    options?: {
      /** How long clients and handlers have to finish. 5 s by default. */
      grace?: Duration | null;
    } | null,
  ): Coroutine<void> {
    checkOptions("server.shutdown", options, { grace: true });
    return alwaysStarted(this.#shutDown(options?.grace ?? this.#clients.grace ?? DEFAULT_GRACE, false));
  }

  /** Stops accepting, cancels the handlers, closes the clients, and waits for them all. A stalled client gets 1 s. */
  [Symbol.asyncDispose](): Coroutine<void> {
    const { grace } = this.#clients;
    return uncancellable(this.#shutDown(grace ?? DISPOSAL_GRACE, grace === undefined));
  }

  /** Names its addresses, for logs. */
  toString(): string {
    return this.#name;
  }

  /** @internal */
  listenOn(listeners: Listener[]): void {
    this.#listeners = listeners;
    this.#name = `Server (${listeners.map(({ endpoint }) => formatEndpoint(endpoint)).join(", ")})`;
    this.#loop.resources.track(this);
  }

  /** @internal Has its one owner called once it is closed and has no connection or handler left. */
  whenEnded(callback: () => void): void {
    this.#onEnded = callback;
  }

  /** @internal Closes it. Clients with short requests that have already connected are let in first. */
  closeGently(onClosed: () => void): void {
    const { grace } = this.#clients;
    const close = (): void => {
      this.close();
      onClosed();
    };
    if (grace === undefined || !this.isServing()) close();
    else whenBacklogEmpty(() => this.#accepted, grace, close);
  }

  /** @internal */
  start(): void {
    if (this.#state === "closed") throw new RuntimeError(`${this.#name} is closed: make a new one`);
    if (this.#state === "serving") return;
    this.#state = "serving";
    try {
      for (const listener of this.#listeners) listener.start();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** @internal */
  ownsDescriptor(fd: number): boolean {
    return this.#listeners.some((listener) => listener.fd === fd);
  }

  /** @internal */
  accepted(channel: Channel): void {
    if (this.#state === "closed") return channel.destroy();
    this.#accepted++;
    if (this.#loop.facade.isRunning()) return this.#clients.accept(channel);
    const waiting: Resource = { shutDown: () => {}, destroy: () => channel.destroy(), leftOpen: () => false };
    this.#loop.resources.track(waiting);
    this.#loop.scheduler.enqueue({
      run: () => {
        this.accepted(channel);
        this.#loop.resources.untrack(waiting);
      },
    });
  }

  /** @internal */
  acceptFailed(exception: Error): void {
    const message = `${this.#name} cannot accept clients for now; it will keep trying. Check ulimit -n, or for a leak`;
    this.#loop.facade.callExceptionHandler({ message, exception, transport: this });
  }

  /** @internal */
  stopAccepting(): void {
    this.#loop.resources.reportIfLeftOpen(this);
    this.close();
  }

  /** @internal */
  shutDown(): void {
    this.close();
  }

  /** @internal */
  destroy(): void {
    this.close();
  }

  /** @internal */
  leftOpen(): boolean {
    return true;
  }

  #review(): void {
    if (this.#state !== "closed" || this.#clients.connections > 0) return;
    this.#changed.wakeAll();
    if (this.#clients.handlers === 0) this.#onEnded?.();
  }

  *#startServing(): Steps<void> {
    this.start();
  }

  *#serveForever(): Steps<never> {
    if (this.#servingForever) throw new RuntimeError(`${this.#name} is already being served by another task`);
    this.start();
    this.#servingForever = true;
    try {
      yield* this.#untilGone(false);
    } catch (cancellation) {
      yield* this[Symbol.asyncDispose]();
      throw cancellation;
    } finally {
      this.#servingForever = false;
    }
    throw cancelledError("the server was closed");
  }

  *#untilGone(handlersToo: boolean): Steps<void> {
    const clients = this.#clients;
    while (this.#state !== "closed" || clients.connections > 0 || (handlersToo && clients.handlers > 0)) {
      yield* this.#changed.wait(`${this.#name} to close`);
    }
  }

  *#shutDown(grace: Duration, cancelFirst: boolean): Steps<void> {
    const seconds = toSeconds(grace);
    const clients = this.#clients;
    clients.disown?.(currentStrand().scope.task);
    try {
      if (clients.grace !== undefined && this.isServing()) yield* emptyBacklog(() => this.#accepted, seconds);
      this.close();
      if (cancelFirst) clients.cancelHandlers();
      clients.close(cancelFirst, true);
      yield* timeout(seconds, this.#untilGone(true));
    } catch (error) {
      this.close();
      clients.abort();
      clients.cancelHandlers();
      yield* this.#untilGone(true);
      if (!(error instanceof TimeoutError)) throw error;
    }
  }
}
