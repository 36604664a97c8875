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
 * A request's task lasts until its response has ended and nothing in it is waiting on this library, so a handler may answer
 * first and keep working. An upgrade is a task for as long as its connection is open. A task's name leaves out the query,
 * which may hold secrets. The loop's task factory does not make these tasks, and debug mode and traces see a handler only
 * from its first wait on.
 *
 * If a request is cancelled other than by `timeout`, its handler may still answer within 1 s of the end of its last wait.
 * Otherwise, or if it is on another library's promise, the client gets 503. If the response had begun and is not ended, the
 * connection is broken. The cancellation stays in force for whatever the request started until the response ends.
 *
 * The library cannot tell a handler from a function that it did not await. Each of them gets `CancelledError` once, and its
 * cleanup is then left alone; until then its `currentSignal()` is aborted. Cleanup that starts later from a callback, or
 * after more than 10 s on another library's promise, is cancelled too. Wrap that in `uncancellable`, unless it is a `close`
 * listener.
 *
 * `server.close()` works as in Node, and this call returns once the server has closed. An async callback of `close()` is
 * never cancelled, and its waits delay the return for up to `grace`.
 *
 * On Linux the library moves the bytes of plain HTTP/1 itself. At most 64 KiB for each connection count as written before
 * the system has them, and a destroyed socket goes on sending those for up to 30 s. They are lost on SIGKILL, but not on
 * `process.exit()`.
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
