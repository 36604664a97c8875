/** What `serveHttp` can be given. */
import type { Server as NetServer } from "node:net";
import { show } from "../base/errors.ts";

/** A server of `node:http` or `node:https`, such as the one under Express or Fastify. */
export interface NodeHttpServer extends NetServer {
  /** Node's own method, which closes the connections that have no request in progress. */
  closeIdleConnections(): void;
}

/** A server of `node:http2`. */
export interface NodeHttp2Server extends NetServer {
  /** Node's own method, which sets what the server tells new sessions. */
  updateSettings(settings: never): void;
}

export type AnyHttpServer = NodeHttpServer | NodeHttp2Server;

/** What `Fastify()` gives. */
export interface FastifyApp {
  /** Its Node server. */
  readonly server: NodeHttpServer | NodeHttp2Server;
  /** Loads its plugins, starts its server, and runs the `onListen` hooks. */
  listen(): PromiseLike<unknown>;
  /** Runs the `preClose` and `onClose` hooks. */
  close(): PromiseLike<unknown>;
}

export interface Application {
  readonly server: AnyHttpServer;
  readonly fastify: FastifyApp | undefined;
}

const hasMethod = (value: unknown, name: string): boolean =>
  typeof (value as Record<string, unknown> | null | undefined)?.[name] === "function";

const isServer = (value: unknown): value is AnyHttpServer =>
  hasMethod(value, "closeIdleConnections") || hasMethod(value, "updateSettings");

export function requireApplication(given: unknown, demand: string): Application {
  if (isServer(given)) return { server: given, fastify: undefined };
  const app = given as FastifyApp;
  if (["addHook", "listen", "close"].every((name) => hasMethod(app, name)) && isServer(app.server))
    return { server: app.server, fastify: app };
  throw new TypeError(
    `${demand} a node:http server, not ${show(given)}: with Express use http.createServer(app), and with Fastify the instance itself`,
  );
}

/** Replaces one method of `server`, until the returned function is called. */
export function replaceMethod(server: AnyHttpServer, name: string, method: (...args: never[]) => unknown): () => void {
  const own = Object.getOwnPropertyDescriptor(server, name);
  Reflect.set(server, name, method);
  return () => {
    if (Reflect.get(server, name) !== method) return;
    if (own === undefined) Reflect.deleteProperty(server, name);
    else Object.defineProperty(server, name, own);
  };
}
