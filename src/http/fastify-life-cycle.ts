/**
 * Runs a Fastify instance's hooks around a service. Only its public `listen()` and `close()` are called. Each of those
 * calls the server's method of the same name, which is replaced meanwhile, so that the service decides what happens then.
 */
import { callInScope } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { Scope } from "../core/scope.ts";
import type { Steps } from "../core/strand.ts";
import { type FastifyApp, replaceMethod } from "./http-server.ts";

export class FastifyLifeCycle {
  readonly #app: FastifyApp;
  /** The service may wait for it twice: as its loop ends, and as its task does. */
  readonly #waiters: Latch[] = [];
  #stopped = false;
  #closing: { resume(): void } | undefined = undefined;
  #closed: { errors: unknown[] } | undefined = undefined;

  constructor(app: FastifyApp) {
    this.#app = app;
  }

  /** Loads the plugins, calls `listen`, and runs the `onListen` hooks once the server is up. */
  start(listen: () => void, onFailure: (error: unknown) => void): void {
    const { server } = this.#app;
    const restore = replaceMethod(server, "listen", () => {
      restore();
      if (!this.#stopped) listen();
      return server;
    });
    // For "localhost", which is its default, Fastify would open more servers of its own.
    const app = this.#app as { listen(options: object): PromiseLike<unknown> };
    app.listen({ host: "::" }).then(undefined, (error: unknown) => (restore(), onFailure(error)));
  }

  /** The server must not begin to listen any more. */
  stopStarting(): void {
    this.#stopped = true;
  }

  /** Runs the `preClose` hooks in `scope`, and then calls `done`. From now on, Fastify answers new requests with 503. */
  preClose(scope: Scope, done: () => void): void {
    if (this.#closing !== undefined) return;
    const { server } = this.#app;
    const callbacks: (() => void)[] = [];
    const closeNow = server.close.bind(server);
    const restore = replaceMethod(server, "close", (callback?: () => void) => {
      // Fastify gives a callback, and the service does not.
      if (callback === undefined) return closeNow();
      callbacks.push(callback);
      done();
      return server;
    });
    const resume = (): void => {
      restore();
      for (const callback of callbacks.splice(0)) callInScope(scope, callback);
    };
    this.#closing = { resume };
    const closed = (...errors: unknown[]): void => {
      this.#closed = { errors };
      restore();
      done();
      for (const waiter of this.#waiters) waiter.open();
    };
    callInScope(scope, () => this.#app.close()).then(() => closed(), closed);
  }

  /** Runs the hooks that have yet to run, `onClose` last. Gives the error of one that failed, if any. */
  *close(scope: Scope): Steps<unknown[]> {
    this.preClose(scope, () => {});
    this.#closing!.resume();
    if (this.#closed === undefined) {
      const waiter = new Latch(() => "Fastify's preClose and onClose hooks");
      this.#waiters.push(waiter);
      yield* waiter;
    }
    return this.#closed!.errors;
  }
}
