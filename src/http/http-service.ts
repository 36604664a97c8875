/** The life of one HTTP server on this loop, from listening until its last request has cleaned up. */
import { type Duration, toSeconds } from "../base/duration.ts";
import type { OptionNames } from "../base/options.ts";
import { callInScope } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import type { Resource } from "../core/loop/resources.ts";
import type { Scope } from "../core/scope.ts";
import type { Steps } from "../core/strand.ts";
import { formatEndpoint } from "../drivers/address.ts";
import { emptyBacklog } from "../net/backlog.ts";
import { DEFAULT_GRACE } from "../net/server.ts";
import { WaitQueue } from "../sync/wait-queue.ts";
import { finishesWithin } from "../tasks/timeout.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { HttpClients, type NodeHttpServer } from "./http-clients.ts";

export interface RequestOptions {
  /** How long the requests in progress may take once the server is told to stop. 5 s by default. */
  grace?: Duration | null;
  /** Cancels a request's task if its client leaves before the answer. Off by default: a handler may have to finish. */
  cancelOnDisconnect?: boolean | null;
}

export const REQUEST_OPTIONS: OptionNames<RequestOptions> = { grace: true, cancelOnDisconnect: true };

export interface RequestSettings {
  grace: number;
  cancelOnDisconnect: boolean;
}

export function requestSettings(options: RequestOptions): RequestSettings {
  return { grace: toSeconds(options.grace ?? DEFAULT_GRACE), cancelOnDisconnect: Boolean(options.cancelOnDisconnect) };
}

/** Node's `close` also destroys connections that it takes for idle, with their unsent answers and unread requests. */
function closeSparingClients(server: NodeHttpServer): void {
  const own = Object.getOwnPropertyDescriptor(server, "closeIdleConnections");
  server.closeIdleConnections = () => {};
  try {
    server.close();
  } finally {
    if (own === undefined) Reflect.deleteProperty(server, "closeIdleConnections");
    else Object.defineProperty(server, "closeIdleConnections", own);
  }
}

function placeOf(server: NodeHttpServer): string {
  const address = server.address();
  if (address === null) return "";
  return ` on ${formatEndpoint(typeof address === "string" ? address : { host: address.address, port: address.port })}`;
}

export class HttpService implements Resource {
  readonly clients: HttpClients;
  readonly #loop: LoopCore;
  readonly #server: NodeHttpServer;
  readonly #grace: number;
  readonly #changed = new WaitQueue();
  /** It has yet to listen, and may be looking its host up. */
  #starting = true;
  /** Its loop is shutting it down, and will cancel its task afterwards. */
  #leavingWithLoop = false;

  constructor(caller: Scope, server: NodeHttpServer, settings: RequestSettings) {
    this.#loop = caller.loop;
    this.#server = server;
    this.#grace = settings.grace;
    this.clients = new HttpClients(caller, server, settings.cancelOnDisconnect);
    this.clients.whenFewer(() => this.#changed.wakeAll());
  }

  /** Calls `listen`, and lasts until the server has closed or failed, or this is cancelled. */
  *run(listen: () => void): Steps<void> {
    const server = this.#server;
    const requests = { [Symbol.iterator]: () => this.clients.requests() };
    const ended = new Latch(() => `HTTP requests${placeOf(server)}`, requests);
    const errors: Error[] = [];
    const onListening = (): void => void (this.#starting = false);
    const onError = (error: Error): void => {
      errors.push(error);
      ended.open();
    };
    const onClose = (): void => void (this.#leavingWithLoop || ended.open());
    this.#loop.resources.track(this);
    server.prependListener("listening", onListening).on("error", onError).on("close", onClose);
    try {
      callInScope(this.clients.scope, listen);
      yield* ended;
      if (errors.length > 0) throw errors[0]!;
    } finally {
      ended.close();
      yield* uncancellable(this.#windDown());
      this.clients.release();
      server.off("listening", onListening).off("error", onError).off("close", onClose);
    }
  }

  finishRequests(): Steps<void> {
    this.#leavingWithLoop = true;
    return this.#windDown();
  }

  stopListening(): void {
    if (this.#server.listening || this.#starting) closeSparingClients(this.#server);
    this.#starting = false;
  }

  shutDown(): void {
    this.destroy();
  }

  destroy(): void {
    this.#dropClients();
    this.#loop.resources.untrack(this);
  }

  leftOpen(): boolean {
    return false;
  }

  toString(): string {
    return "An HTTP server";
  }

  *#windDown(): Steps<void> {
    try {
      yield* finishesWithin(this.#grace, this.#drain());
    } finally {
      this.#dropClients();
      this.clients.cancelHandlers();
      yield* this.#untilGone();
      // Only now, so that a loop which ends meanwhile waits for the handlers' cleanup instead of cancelling it.
      this.#loop.resources.untrack(this);
    }
  }

  #dropClients(): void {
    this.stopListening();
    this.clients.abort();
  }

  *#drain(): Steps<void> {
    const { clients } = this;
    if (this.#server.listening) yield* emptyBacklog(() => clients.arrivals.connections, this.#grace);
    this.stopListening();
    clients.close();
    yield* this.#untilGone();
  }

  *#untilGone(): Steps<void> {
    const { clients } = this;
    while (clients.connections > 0 || clients.handlers > 0) yield* this.#changed.wait("the HTTP requests in progress");
  }
}
