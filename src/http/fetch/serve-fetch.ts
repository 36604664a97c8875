import type { AddressInfo } from "node:net";
import type { OptionNames } from "../../base/options.ts";
import { type Coroutine, fromSteps } from "../../core/coroutine.ts";
import { currentStrand, type Steps } from "../../core/strand.ts";
import { checkOptionsWithTls } from "../../net/tls.ts";
import { LISTEN_OPTIONS, listenAndServe, type PlaceOptions } from "../listen.ts";
import { FetchService, nodeServerFor } from "./fetch-service.ts";
import {
  FETCH_OPTIONS,
  type FetchHandler,
  type FetchOptions,
  fetchSettings,
  requireFunction,
  requireHandler,
} from "./settings.ts";

export interface ServeFetchOptions<Address = AddressInfo> extends PlaceOptions, FetchOptions {
  /** Called once it listens, with what Node's `server.address()` gives: the address and port, or a Unix socket's path. */
  onListen?: ((address: Address) => unknown) | null;
}

type AnyOptions = ServeFetchOptions<never>;

const KNOWN_OPTIONS: OptionNames<AnyOptions> = { ...FETCH_OPTIONS, ...LISTEN_OPTIONS, onListen: true };

function* serve(given: unknown, options: AnyOptions): Steps<void> {
  const handler = requireHandler(given, "the handler of serveFetch()");
  checkOptionsWithTls("serveFetch", options, KNOWN_OPTIONS);
  const settings = fetchSettings(options, "serveFetch");
  const onListen = requireFunction(options.onListen ?? (() => {}), "onListen");
  const server = nodeServerFor(settings);
  const announce = async (): Promise<unknown> => await onListen(server.address() as never);
  // Its failure ends the server. Once that has ended anyway, it is an unhandled rejection.
  server.once("listening", () => void announce().catch((error: unknown) => server.emit("error", error)));
  yield* listenAndServe(server, options, () => new FetchService(currentStrand().scope, server, handler, settings));
}

/**
 * Serves a function from `Request` to `Response`, such as Hono's `app.fetch`, and runs until it is cancelled. Each request
 * is a task, with its own `ContextVar`s. It speaks HTTP/1.1.
 *
 * A `Response` with a body can be sent only once. `100 Continue` is sent before the handler runs. A client that ends its
 * side of the connection counts as gone, as under Node. If the handler has answered and then leaves a large body unread
 * for over a second, the rest of that body is dropped.
 *
 * If cancelled: stops accepting, cancels the upgrades, and gives the requests in progress `grace` to finish. Then it
 * drops the connections that are left, cancels their tasks, and waits for those to clean up.
 */
export function serveFetch(
  handler: FetchHandler,
  options: ServeFetchOptions<string> & {
    /** The path of a Unix socket to listen on. */
    path: string;
  },
): Coroutine<void>;
export function serveFetch(handler: FetchHandler, options: ServeFetchOptions): Coroutine<void>;
export function serveFetch(handler: FetchHandler, options: AnyOptions): Coroutine<void> {
  return fromSteps(serve(handler, { ...options }));
}
