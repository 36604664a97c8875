import type { ListenOptions } from "node:net";
import { RuntimeError } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import type { Acceptor } from "../drivers/driver.ts";
import { isClusterWorker } from "../drivers/node/set-up.ts";
import { currentNetwork } from "../net/network.ts";
import { hostOf, type Port } from "../transports/addresses.ts";
import { type FastifyApp, type NodeHttp2Server, type NodeHttpServer, requireApplication } from "./http-server.ts";
import { HttpService } from "./http-service.ts";
import { REQUEST_OPTIONS, type RequestOptions, requestSettings } from "./request-settings.ts";
import { takeOver } from "./sockets/take-over.ts";

export interface ServeHttpOptions extends Omit<ListenOptions, "signal" | "port">, RequestOptions {
  /** Another name for `host`. */
  hostname?: string | null;
  /** The port to listen on. With 0, the system picks one; see `server.address()`. */
  port?: Port;
}

/** Those after `hostname` go to Node, which takes the last four though its types for Node 20 do not have them. */
const KNOWN_OPTIONS: OptionNames<ServeHttpOptions & Record<"fd" | "handle" | "reusePort" | "signal", unknown>> = {
  ...REQUEST_OPTIONS,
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

/** A descriptor that the program or a cluster's primary gave is not the library's to replace. */
function bindsItself(options: ServeHttpOptions): boolean {
  return !("fd" in options || "handle" in options) && (options.exclusive === true || !isClusterWorker());
}

function* serve(given: unknown, options: ServeHttpOptions): Steps<void> {
  const application = requireApplication(given, "serveHttp() takes");
  const { server } = application;
  if (server.listening) throw new RuntimeError("serveHttp() calls listen() itself: pass it the host and port");
  checkOptions("serveHttp", options, KNOWN_OPTIONS);
  const listenOptions = { ...options, host: hostOf(options) };
  const settings = requestSettings(options);
  const { driver, loop } = currentNetwork();
  const service = new HttpService(currentStrand().scope, application, settings);
  const acceptor: Acceptor = {
    accepted: (channel) => service.clients.accept(channel),
    acceptFailed(exception) {
      const message =
        "An HTTP server cannot accept clients for now; it will keep trying. Check ulimit -n, or for a leak";
      loop.facade.callExceptionHandler({ message, exception });
    },
  };
  const onListening = (): void => void (bindsItself(options) && takeOver(server, driver, acceptor));
  server.prependOnceListener("listening", onListening);
  try {
    yield* service.run(() => server.listen(listenOptions));
  } finally {
    server.off("listening", onListening);
  }
}

/**
 * Makes a server of `node:http`, `node:https` or `node:http2` listen, and runs until that is closed. Its `listening` event
 * tells when it is up. Each request and each upgrade is a task, with its own `ContextVar`s. Given a Fastify instance, it
 * also runs the `onReady`, `onListen`, `preClose` and `onClose` hooks.
 *
 * If cancelled: stops accepting, cancels the upgrades, and gives the requests in progress `grace` to finish. Then it
 * drops the connections that are left, cancels their tasks, and waits for those to clean up.
 */
export function serveHttp(
  server: NodeHttpServer | NodeHttp2Server | FastifyApp,
  options: ServeHttpOptions,
): Coroutine<void> {
  return fromSteps(serve(server, { ...options }));
}
