/** The options that `serveHttp`, `serveFetch` and a pool's have in common, and the time that they give one request. */
import type { IncomingMessage } from "node:http";
import { type Duration, secondsOf, toSeconds } from "../base/duration.ts";
import { show } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";
import { DEFAULT_GRACE } from "../net/server.ts";

/** Gives a request's time limit, or `undefined` for none. */
export type TimeoutOfRequest = (request: IncomingMessage) => Duration | null | undefined;

export const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

export interface RequestOptions {
  /**
   * How long the requests in progress may take once the server is told to stop, and how long a request may clean up
   * after its `timeout`. 5 s by default.
   */
  grace?: Duration | null;
  /**
   * Cancels a request's task, with the `reason` `"disconnect"`, if its client leaves before the answer. A client that has
   * been sent all of its `Content-Length` cancels nothing. Off by default: a handler may have to finish.
   */
  cancelOnDisconnect?: boolean | null;
  /**
   * How long a request may take, from its head until its answer is whole: a duration, or a function of the request that
   * gives one or `undefined`. Then the request is cancelled, and its client gets 504, or a broken connection if the answer
   * had begun. Upgrades have no limit. By default nothing has. The deadline stays if the client leaves early. A request
   * that has timed out counts as in progress until its handler answers or `grace` is over, so a shutdown waits for it.
   */
  timeout?: Duration | TimeoutOfRequest | null;
  /**
   * The name of a header in which callers send the milliseconds that they have left. It can only shorten `timeout`. A value
   * that is not a plain number, or has more than seven digits, is ignored.
   */
  timeoutHeader?: string | null;
}

export const REQUEST_OPTIONS: OptionNames<RequestOptions> = {
  grace: true,
  cancelOnDisconnect: true,
  timeout: true,
  timeoutHeader: true,
};

type TimeoutOf<Subject> = (request: Subject) => Duration | null | undefined;
type GivenOptions<Subject> = Omit<RequestOptions, "timeout"> & { timeout?: Duration | TimeoutOf<Subject> | null };

/** `Subject` is what the program is given as a request. */
export interface RequestSettings<Subject = IncomingMessage> {
  grace: number;
  cancelOnDisconnect: boolean;
  /** `Infinity` for none. */
  timeout: number | TimeoutOf<Subject>;
  /** In lower case. */
  timeoutHeader: string | undefined;
}

/** Under three hours. A client must not be able to make the server keep a timer for longer. */
const MILLISECONDS = /^\d{1,7}(?:\.\d{1,20})?$/;

function timeoutOf<Subject>({ timeout }: GivenOptions<Subject>, caller: string): RequestSettings<Subject>["timeout"] {
  if (timeout == null) return Infinity;
  if (typeof timeout === "function") return timeout;
  const seconds = secondsOf(timeout, `the timeout of ${caller}()`);
  if (seconds > 0) return seconds;
  throw new RangeError(`a timeout of ${show(timeout)} would fail every request: leave it out for no limit`);
}

function headerOf({ timeoutHeader }: Pick<RequestOptions, "timeoutHeader">): string | undefined {
  if (timeoutHeader == null) return undefined;
  if (typeof timeoutHeader === "string" && HEADER_NAME.test(timeoutHeader)) return timeoutHeader.toLowerCase();
  throw new TypeError(`timeoutHeader must be a header's name, such as "x-timeout-ms", not ${show(timeoutHeader)}`);
}

export function requestSettings<Subject>(options: GivenOptions<Subject>, caller: string): RequestSettings<Subject> {
  return {
    grace: toSeconds(options.grace ?? DEFAULT_GRACE),
    cancelOnDisconnect: Boolean(options.cancelOnDisconnect),
    timeout: timeoutOf(options, caller),
    timeoutHeader: headerOf(options),
  };
}

/** The seconds that the server allows `request`. It throws if the program's function does, or gives no duration. */
export function ownLimit<Subject>({ timeout }: RequestSettings<Subject>, request: Subject): number {
  if (typeof timeout === "number") return timeout;
  return secondsOf(timeout(request) ?? Infinity, "the result of the timeout function");
}

/** The seconds that the caller says it has left, given the value of its `timeoutHeader`. */
export function callersLimit(value: unknown): number {
  return typeof value === "string" && MILLISECONDS.test(value) ? Number(value) / 1000 : Infinity;
}
