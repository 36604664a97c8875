import type { ListenOptions, Server as NetServer } from "node:net";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { callInScope } from "../core/current.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { RuntimeError, show } from "../base/errors.ts";
import { blankFuture } from "../core/future.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { Scope } from "../core/scope.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { uncancellable } from "../tasks/uncancellable.ts";
import { sleep } from "../tasks/sleep.ts";
import { DEFAULT_GRACE } from "../net/server.ts";
import { hostOf, type Port } from "../transports/addresses.ts";

/** A server of `node:http` or `node:https`, such as the one under Express or Fastify. */
export interface NodeHttpServer extends NetServer {
  /** Node's own method, which closes the connections that have no request in progress. */
  closeIdleConnections(): void;
}

export interface ServeHttpOptions extends Omit<ListenOptions, "signal" | "port"> {
  /** Another name for `host`. */
  hostname?: string | null;
  /** The port to listen on. With 0, the system picks one; see `server.address()`. */
  port?: Port;
  /** How long requests in progress may take once the task is cancelled. 5 s by default. */
  grace?: Duration | null;
}

/** All but the first two go to Node, which takes the last four though its types for Node 20 do not have them. */
const KNOWN_OPTIONS: OptionNames<ServeHttpOptions & Record<"fd" | "handle" | "reusePort" | "signal", unknown>> = {
  grace: true,
  hostname: true,
  host: true,
  port: true,
  path: true,
  backlog: true,
  exclusive: true,
  ipv6Only: true,
  readableAll: true,
  writableAll: true,
  fd: true,
  handle: true,
  reusePort: true,
  signal: true,
};

/** Node does not say when a connection turns idle, so shutdown looks this often. */
const SWEEP_INTERVAL = 0.01;

function* serve(server: NodeHttpServer, options: ServeHttpOptions): Steps<void> {
  if (typeof server?.closeIdleConnections !== "function")
    throw new TypeError(`serveHttp() takes a node:http server, not ${show(server)}`);
  if (server.listening) throw new RuntimeError("serveHttp() calls listen() itself: pass it the host and port");
  checkOptions("serveHttp", options, KNOWN_OPTIONS);
  const listenOptions = { ...options, host: hostOf(options) };
  const graceSeconds = toSeconds(options.grace ?? DEFAULT_GRACE);
  const { loop, task, context } = currentStrand().scope;
  // Handlers inherit the scope of listen(). This one is outside the task's own, so they outlive its cancellation.
  const requests = new Scope(loop, task, context);
  const sockets = new Set<{ destroy(): void }>();
  const ended = blankFuture<void>(loop);
  const onError = (error: Error): void => void (ended.done() || ended.fail(error));
  const onClose = (): void => void (ended.done() || ended.fulfil());
  const onConnection = (socket: NodeJS.EventEmitter & { destroy(): void }): void => {
    sockets.add(socket.once("close", () => sockets.delete(socket)));
  };

  function* windDown(): Steps<void> {
    server.close(() => {});
    for (const deadline = loop.face.time() + graceSeconds; sockets.size > 0 && loop.face.time() < deadline;) {
      server.closeIdleConnections();
      yield* sleep(SWEEP_INTERVAL);
    }
    for (const socket of sockets) socket.destroy();
    requests.cancel();
    while (sockets.size > 0 || requests.members().length > 0) yield* sleep(SWEEP_INTERVAL);
  }

  requests.begin();
  server.on("error", onError).on("close", onClose).on("connection", onConnection);
  try {
    callInScope(requests, () => server.listen(listenOptions));
    yield* ended;
  } finally {
    yield* uncancellable(windDown());
    requests.close();
    server.off("error", onError).off("close", onClose).off("connection", onConnection);
  }
}

/**
 * Makes a `node:http` server listen, and runs until that is closed. Its `listening` event tells when it is up.
 *
 * If cancelled: stops accepting, and gives requests in progress `grace` to finish. Then it drops the connections
 * that are left, cancels the library waits of their handlers, and waits for those to clean up.
 */
export function serveHttp(server: NodeHttpServer, options: ServeHttpOptions): Coroutine<void> {
  return fromSteps(serve(server, { ...options }));
}
