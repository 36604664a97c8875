/**
 * HTTP servers that listen by themselves. All their requests would inherit the one scope of `listen()`, and so share
 * its `ContextVar`s. Node's diagnostics channels name each server, whose requests then get a context each.
 */
import { subscribe } from "node:diagnostics_channel";
import type { EventEmitter } from "node:events";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import { currentScope } from "../core/current.ts";
import { Scope } from "../core/scope.ts";
import { type Reception, receiveByDefault } from "./scoped-events.ts";

/** The scope that each connection began in. Later on, the running code may be an earlier request's. */
const origins = new WeakMap<object, Scope>();
const shelters = new WeakMap<Scope, Scope>();

const reception: Reception = {
  requested({ socket }, _peer, upgraded) {
    let origin = origins.get(socket);
    if (origin === undefined || origin.loop.closed) origins.set(socket, (origin = currentScope()));
    const holder = origin.nearestOpen();
    const shelter = upgraded || holder === undefined ? undefined : shelters.get(holder);
    return { scope: (shelter ?? origin).withContext(origin.values()) };
  },
};

function noteServer(
  server: (EventEmitter & { closeIdleConnections?: unknown; updateSettings?: unknown }) | undefined,
): void {
  if (server?.closeIdleConnections ?? server?.updateSettings) receiveByDefault(server, reception);
}

let subscribed = false;

/** It costs every request a little, so it begins only when something needs it. */
export function separateRequests(): void {
  if (subscribed) return;
  subscribed = true;
  subscribe("net.server.socket", (message) =>
    noteServer((message as { socket: { server?: EventEmitter } }).socket.server),
  );
  // For connections that are older than this, or that the program gave to the server itself.
  subscribe("http.server.request.start", (message) => noteServer((message as { server: EventEmitter }).server));
}

/**
 * The requests of servers that listen in `scope` stand in the returned scope instead, so that cancelling `scope` spares
 * them. Upgraded connections are not spared: they would never end.
 */
export function shelterRequests(scope: Scope): CallbackScope {
  const shelter = new CallbackScope(scope.loop, scope.task, scope.context);
  shelter.begin();
  shelters.set(scope, shelter);
  separateRequests();
  return shelter;
}
