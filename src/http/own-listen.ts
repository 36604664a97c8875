/**
 * HTTP servers that listen by themselves. All their requests would inherit the one scope of `listen()`, and so share
 * its `ContextVar`s. Node's diagnostics channels name each server, whose requests then get a context each.
 */
import { subscribe } from "node:diagnostics_channel";
import type { Server } from "node:net";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import { Context } from "../core/context.ts";
import { currentScope } from "../core/current.ts";
import type { Scope } from "../core/scope.ts";
import { type EventOwner, type ServerHooks, addFallbackHooks } from "./scoped-events.ts";

/** The scope of each connection. Later on, the running code may be an earlier request's. */
const origins = new WeakMap<object, Scope>();
const shieldedScopes = new WeakMap<Scope, Scope>();
const noted = new WeakSet<Server>();

class SeparateContexts implements ServerHooks {
  /** Requests that began before the server was noted have set their variables in the context of its `listen()`. */
  readonly #inherits: boolean;

  constructor(inherits: boolean) {
    this.#inherits = inherits;
  }

  connected(connection: object): Scope {
    const scope = currentScope();
    const origin = scope.withContext(this.#inherits ? scope.values() : new Context());
    origins.set(connection, origin);
    return origin;
  }

  requested({ socket }: { socket: object }, _peer: unknown, upgraded: boolean): EventOwner {
    return this.#ownerFor(socket, upgraded);
  }

  streamOpened({ session }: { session?: object | undefined }): EventOwner | undefined {
    return session && this.#ownerFor(session, false);
  }

  #ownerFor(connection: object, upgraded: boolean): EventOwner {
    let origin = origins.get(connection);
    if (origin === undefined || origin.loop.closed) origin = this.connected(connection);
    const holder = origin.nearestOpen();
    const shielded = upgraded || holder === undefined ? undefined : shieldedScopes.get(holder);
    return { scope: (shielded ?? origin).withContext(origin.values()) };
  }
}

function note(server: Server | undefined, beforeItListens: boolean): void {
  if (server == null || noted.has(server)) return;
  noted.add(server);
  const speaksHttp = "closeIdleConnections" in server || "updateSettings" in server;
  if (speaksHttp) addFallbackHooks(server, new SeparateContexts(beforeItListens || !server.listening));
}

let subscribed = false;

/** It costs every request a little, so it begins only when something needs it. */
export function separateRequests(): void {
  if (subscribed) return;
  subscribed = true;
  subscribe("tracing:net.server.listen:asyncStart", (message) => note((message as { server: Server }).server, true));
  subscribe("net.server.socket", (message) => note((message as { socket: { server?: Server } }).socket.server, false));
  // For connections that are older than this, or that the program gave to the server itself.
  subscribe("http.server.request.start", (message) => note((message as { server: Server }).server, false));
}

/**
 * The requests of servers that listen in `scope` run in the returned scope instead, so that cancelling `scope` spares
 * them. Upgraded connections are not spared: they would never end.
 */
export function shieldRequests(scope: Scope): CallbackScope {
  const shielded = new CallbackScope(scope.loop, scope.task, scope.context);
  shielded.begin();
  shieldedScopes.set(scope, shielded);
  separateRequests();
  return shielded;
}
