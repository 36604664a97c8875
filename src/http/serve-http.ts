import { RuntimeError } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { currentStrand, type Steps } from "../core/strand.ts";
import { type FastifyApp, type NodeHttp2Server, type NodeHttpServer, requireApplication } from "./http-server.ts";
import { HttpService } from "./http-service.ts";
import { LISTEN_OPTIONS, listenAndServe, type PlaceOptions } from "./listen.ts";
import { REQUEST_OPTIONS, type RequestOptions, requestSettings } from "./request-settings.ts";

export interface ServeHttpOptions extends PlaceOptions, RequestOptions {}

const KNOWN_OPTIONS: OptionNames<ServeHttpOptions> = { ...REQUEST_OPTIONS, ...LISTEN_OPTIONS };

function* serve(given: unknown, options: ServeHttpOptions): Steps<void> {
  const application = requireApplication(given, "serveHttp() takes");
  const { server } = application;
  if (server.listening) throw new RuntimeError("serveHttp() calls listen() itself: pass it the host and port");
  checkOptions("serveHttp", options, KNOWN_OPTIONS);
  const settings = requestSettings(options, "serveHttp");
  yield* listenAndServe(server, options, () => new HttpService(currentStrand().scope, application, settings));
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
