/** The options that `serveFetch` and a pool's have in common. */
import type { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import type { TlsOptions } from "node:tls";
import { type Duration, secondsOf } from "../../base/duration.ts";
import { requireInteger, show } from "../../base/errors.ts";
import type { OptionNames } from "../../base/options.ts";
import { REQUEST_OPTIONS, type RequestOptions, type RequestSettings, requestSettings } from "../request-settings.ts";

/** The other end of a request's connection. Behind a proxy, that is the proxy. Hono shows it as `context.env`. */
export interface FetchClient {
  /** Its IP address, or `undefined` on a Unix socket. */
  remoteAddress: string | undefined;
  /** Its port, or `undefined` on a Unix socket. */
  remotePort: number | undefined;
}

/** Answers one request, as Hono's `app.fetch` does. */
export type FetchHandler = (request: Request, client: FetchClient) => Response | PromiseLike<Response>;

/** Gives a request's time limit, or `undefined` for none. */
export type TimeoutOfFetch = (request: Request) => Duration | null | undefined;

/** Takes the arguments of Node's `upgrade` event. */
export type UpgradeListener = (request: IncomingMessage, socket: Duplex, head: Buffer) => unknown;

export interface FetchOptions extends Omit<RequestOptions, "timeout"> {
  /**
   * How long a request may take, from its head until its answer is whole: a duration, or a function of the request that
   * gives one or `undefined`. Then the request is cancelled, and its client gets 504, or a broken connection if the answer
   * had begun. By default there is no limit.
   */
  timeout?: Duration | TimeoutOfFetch | null;
  /** Serves HTTPS, with the options of `tls.createServer`, such as `key` and `cert`. */
  tls?: TlsOptions | false | null;
  /**
   * Takes each request that asks for an upgrade, such as a WebSocket's, as a listener of Node's `upgrade` event does.
   * Without it, those go to the handler as plain requests.
   */
  onUpgrade?: UpgradeListener | null;
  /** With `false`, the global `Response` stays Node's own. Otherwise a faster one takes its place while the server runs. */
  replaceResponse?: boolean | null;
  /** How long a client may take to send a request's head. Then it gets 408. 60 s by default, and 0 is no limit. */
  headersTimeout?: Duration | null;
  /** How long a client may take to send a whole request. Then it gets 408. 5 min by default, and 0 is no limit. */
  requestTimeout?: Duration | null;
  /** How long clients are told that an idle connection stays open. 5 s by default, and 0 is no limit. */
  keepAliveTimeout?: Duration | null;
  /** The most bytes in a request's head. A larger one gets 431. By default Node's limit, which is 16 KiB. */
  maxHeaderSize?: number | null;
}

export const FETCH_OPTIONS: OptionNames<FetchOptions> = {
  ...REQUEST_OPTIONS,
  tls: true,
  onUpgrade: true,
  replaceResponse: true,
  headersTimeout: true,
  requestTimeout: true,
  keepAliveTimeout: true,
  maxHeaderSize: true,
};

/** Times are in seconds, and `Infinity` for no limit. */
export interface FetchSettings {
  requests: RequestSettings<Request>;
  tls: TlsOptions | undefined;
  onUpgrade: UpgradeListener | undefined;
  replaceResponse: boolean;
  headersTimeout: number;
  requestTimeout: number;
  keepAliveTimeout: number;
  /** 0 for Node's. */
  maxHeaderSize: number;
}

export function requireFunction<F>(value: F, what: string): F {
  if (typeof value === "function") return value;
  throw new TypeError(`${what} must be a function, not ${show(value)}`);
}

export function requireHandler(handler: unknown, what: string): FetchHandler {
  if (typeof handler !== "function" && typeof (handler as { fetch?: unknown } | null)?.fetch === "function")
    throw new TypeError(`${what} must be a function: pass app.fetch, not the app`);
  return requireFunction(handler as FetchHandler, what);
}

function tlsOf(options: FetchOptions): TlsOptions | undefined {
  const { tls } = options;
  // To ignore them would send secrets in the clear.
  if (tls == null && ["key", "cert", "pfx"].some((name) => Reflect.get(options, name) != null))
    throw new TypeError("give the certificate as the option tls: { key, cert }");
  if (tls == null || tls === false) return undefined;
  if (typeof tls === "object" && [tls.cert, tls.pfx, tls.SNICallback, tls.pskCallback].some(Boolean)) return tls;
  throw new TypeError("the option tls needs a certificate: give { key, cert }");
}

export function fetchSettings(options: FetchOptions, caller: string): FetchSettings {
  const limit = (name: `${"headers" | "request" | "keepAlive"}Timeout`, usual: number): number =>
    secondsOf(options[name] ?? usual, `the ${name} of ${caller}()`, "give 0 for no limit") || Infinity;
  const requestTimeout = limit("requestTimeout", 300);
  const { onUpgrade, maxHeaderSize } = options;
  return {
    requests: requestSettings(options, caller),
    tls: tlsOf(options),
    onUpgrade: onUpgrade == null ? undefined : requireFunction(onUpgrade, "onUpgrade"),
    replaceResponse: options.replaceResponse ?? true,
    headersTimeout: Math.min(limit("headersTimeout", 60), requestTimeout),
    requestTimeout,
    keepAliveTimeout: limit("keepAliveTimeout", 5),
    maxHeaderSize: maxHeaderSize == null ? 0 : requireInteger(maxHeaderSize, "maxHeaderSize", 1),
  };
}
