/**
 * The life of one HTTP server on this loop, from listening until its last request has cleaned up.
 *
 * A shutdown first accepts the clients that have already connected, and waits a moment for requests that may be on their
 * way (`ClientPace`). Upgrades are cancelled with their connections open. A handler sees that at a library wait or through
 * `currentSignal()`; the connection of any other is just ended. Fastify's `preClose` hooks run after that moment, because
 * Fastify answers 503 from then on, and before upgrades are cancelled, so that they can say goodbye on those.
 */
import { nextTick } from "../base/real-timers.ts";
import { callInScope } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import type { Resource } from "../core/loop/resources.ts";
import type { Scope } from "../core/scope.ts";
import type { Steps } from "../core/strand.ts";
import { formatEndpoint } from "../drivers/address.ts";
import { emptyBacklog } from "../net/backlog.ts";
import { WaitQueue } from "../sync/wait-queue.ts";
import { finishesWithin } from "../tasks/timeout.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { keepTicksFast } from "./collector.ts";
import { FastifyLifeCycle } from "./fastify-life-cycle.ts";
import { HttpClients } from "./http-clients.ts";
import { type AnyHttpServer, type Application, replaceMethod } from "./http-server.ts";
import { quietFastify } from "./quiet-frameworks.ts";
import type { RequestSettings } from "./request-settings.ts";

/** Node's `close` also destroys connections that it takes for idle, with their unsent answers and unread requests. */
function closeSparingClients(server: AnyHttpServer): void {
  const restore = replaceMethod(server, "closeIdleConnections", () => {});
  try {
    server.close();
  } finally {
    restore();
  }
}

function placeOf(server: AnyHttpServer): string {
  const address = server.address();
  if (address === null) return "";
  return ` on ${formatEndpoint(typeof address === "string" ? address : { host: address.address, port: address.port })}`;
}

export class HttpService implements Resource {
  readonly clients: HttpClients;
  readonly #loop: LoopCore;
  readonly #server: AnyHttpServer;
  readonly #fastify: FastifyLifeCycle | undefined;
  readonly #settings: RequestSettings;
  readonly #changed = new WaitQueue();
  /** While it is "starting", it may be looking its host up. Once it is "over", the server may be in other use. */
  #listener: "none" | "starting" | "up" | "over" = "none";
  /** Its loop is shutting it down, and will cancel its task afterwards. */
  #leavingWithLoop = false;

  constructor(caller: Scope, { server, fastify }: Application, settings: RequestSettings) {
    this.#loop = caller.loop;
    this.#server = server;
    this.#settings = settings;
    const clients = (this.clients = new HttpClients(caller, server, settings));
    clients.whenFewer(() => this.#changed.wakeAll());
    const lifeCycle = (this.#fastify = fastify && new FastifyLifeCycle(fastify));
    if (lifeCycle !== undefined) clients.beforeUpgradesEnd = (done) => lifeCycle.preClose(clients.afterClose, done);
  }

  /** Calls `listen`, and lasts until the server has closed or failed, or this is cancelled. */
  *run(listen: () => void): Steps<void> {
    const requests = { [Symbol.iterator]: () => this.clients.requests() };
    const ended = new Latch(() => `HTTP requests${placeOf(this.#server)}`, requests);
    const errors: unknown[] = [];
    const fail = (error: unknown): void => {
      errors.push(error);
      ended.open();
    };
    const watcher = this.#watchServer(() => void (this.#leavingWithLoop || ended.open()), fail);
    const start = (): void => {
      this.#listener = "starting";
      watcher.begin();
      listen();
    };
    keepTicksFast();
    const endQuiet = this.clients.limitsRequests ? quietFastify() : undefined;
    this.#loop.resources.track(this);
    try {
      callInScope(this.clients.scope, () => (this.#fastify === undefined ? start() : this.#fastify.start(start, fail)));
      yield* ended;
      if (errors.length > 0) throw errors[0];
    } finally {
      ended.close();
      const failedHooks = yield* uncancellable(this.#windDown());
      this.clients.release();
      watcher.end();
      endQuiet?.();
      // eslint-disable-next-line no-unsafe-finally -- as any cleanup that fails, it takes the place of a cancellation
      if (failedHooks.length > 0 && errors.length === 0) throw failedHooks[0];
    }
  }

  *finishRequests(): Steps<void> {
    this.#leavingWithLoop = true;
    yield* this.#windDown();
  }

  stopListening(): void {
    this.#fastify?.stopStarting();
    const starting = this.#listener === "starting";
    if (starting) this.#listener = "up";
    if (starting || this.#isListening) closeSparingClients(this.#server);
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

  get #isListening(): boolean {
    return this.#listener === "up" && this.#server.listening;
  }

  #watchServer(onEnd: () => void, onError: (error: unknown) => void): { begin(): void; end(): void } {
    const server = this.#server;
    /** An earlier use of the server may have its `close` event still to come, in a tick that is queued already. */
    let closeIsOurs = true;
    const release = (): void => {
      this.#listener = "over";
      server.off("listening", onListening).off("error", onError).off("close", onClose);
    };
    const onClose = (): void => void (closeIsOurs && (release(), onEnd()));
    const onListening = (): void => {
      if (this.#listener !== "up") return void (this.#listener = "up");
      // It was closed with connections left, so no `close` event will come.
      this.clients.giveUpConnections();
      release();
      onEnd();
    };
    server.prependListener("listening", onListening).on("error", onError).prependListener("close", onClose);
    const begin = (): void => {
      closeIsOurs = false;
      nextTick(() => (closeIsOurs = true));
    };
    return { begin, end: release };
  }

  /** Gives the errors of the application's hooks. */
  *#windDown(): Steps<unknown[]> {
    let failedHooks: unknown[] = [];
    try {
      yield* finishesWithin(this.#settings.grace, this.#drain());
    } finally {
      this.#dropClients();
      this.clients.cancelHandlers();
      yield* this.#untilGone();
      if (this.#fastify !== undefined) failedHooks = yield* this.#fastify.close(this.clients.afterClose);
      // Only now, so that a loop which ends meanwhile waits for the handlers' cleanup instead of cancelling it.
      this.#loop.resources.untrack(this);
    }
    return failedHooks;
  }

  #dropClients(): void {
    this.stopListening();
    this.clients.abort();
  }

  *#drain(): Steps<void> {
    const { clients } = this;
    if (this.#isListening) yield* emptyBacklog(() => clients.arrivals.connections, this.#settings.grace);
    this.stopListening();
    clients.close(false, true);
    yield* this.#untilGone();
  }

  *#untilGone(): Steps<void> {
    const { clients } = this;
    while (clients.connections > 0 || clients.handlers > 0) yield* this.#changed.wait("the HTTP requests in progress");
  }
}
