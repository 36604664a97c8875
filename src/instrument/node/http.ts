/**
 * `node:http` and `node:https`.
 *
 * Every way of making a request, by whatever reference, ends in `ClientRequest`'s constructor. That assigns
 * `this.agent`, prepares the request, and at last calls `this.agent.addRequest`. A setter notices the assignment, and
 * in a scope puts a stand-in there until that call. So any agent is covered and none is changed, and `node:https` need
 * not be loaded.
 */
import http, { type ClientRequest, type ClientRequestArgs } from "node:http";
import type { Socket } from "node:net";
import { nextTick } from "../../base/real-timers.ts";
import type { BuiltIn } from "../base/instrumentation.ts";
import { inScope } from "../base/scopes.ts";
import { type Agent, sendInScope } from "./http-exchange.ts";

/** What the constructor reads of an agent, with the effect that having none has. */
const NO_AGENT = { keepAlive: false, maxSockets: Infinity };

function setAgent(request: object, value: unknown): void {
  Object.defineProperty(request, "agent", { value, writable: true, enumerable: true, configurable: true });
}

/** A request has no agent only if it has `createConnection`. */
function connectDirectly(request: ClientRequest, options: ClientRequestArgs): void {
  let called = false;
  const connected = (error: unknown, socket?: unknown): void => {
    if (called) return;
    called = true;
    if (error) nextTick(() => request.emit("error", error));
    else request.onSocket(socket as Socket);
  };
  // `path` is the request's, but `net.connect` would take it for that of a Unix socket.
  const forSocket = options.path || options.socketPath ? { ...options, path: options.socketPath } : options;
  try {
    const socket = forSocket.createConnection!(forSocket, connected);
    if (socket) connected(null, socket);
  } catch (error) {
    connected(error);
  }
}

function standIn(agent: Agent | null | undefined): object {
  const addRequest = (request: ClientRequest, options: ClientRequestArgs): void => {
    setAgent(request, agent);
    sendInScope(request, options, () =>
      agent ? agent.addRequest(request, options) : connectDirectly(request, options),
    );
  };
  const real = agent ?? NO_AGENT;
  return new Proxy({}, { get: (_, name): unknown => (name === "addRequest" ? addRequest : Reflect.get(real, name)) });
}

function noticeRequests(prototype: object, isActive: () => boolean): () => void {
  // Another copy of this library may have a setter there.
  const before = Object.getOwnPropertyDescriptor(prototype, "agent");
  function set(this: { agent?: Agent }, agent: Agent | undefined): void {
    if (before?.set === undefined) setAgent(this, agent);
    else before.set.call(this, agent);
    if (isActive() && inScope() && Object.hasOwn(this, "agent")) setAgent(this, standIn(this.agent));
  }
  Object.defineProperty(prototype, "agent", { set, get: () => undefined, configurable: true });
  return () => {
    if (Object.getOwnPropertyDescriptor(prototype, "agent")?.set !== set) return;
    if (before === undefined) Reflect.deleteProperty(prototype, "agent");
    else Object.defineProperty(prototype, "agent", before);
  };
}

export const httpClient: BuiltIn = (patches) => {
  const { prototype } = http.ClientRequest;
  if (!/this\.agent = agent[^]*this\.agent\.addRequest\(this, /.test(String(prototype.constructor))) {
    throw new Error("http.ClientRequest does not hand itself to its agent in the known way");
  }
  patches.onUndo(noticeRequests(prototype, () => patches.active));
};
