/** The options of a pool's HTTP servers, checked, and in a form that can cross threads. */
import type { Duration } from "../../base/duration.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import {
  FETCH_OPTIONS,
  type FetchOptions,
  fetchSettings,
  type TimeoutOfFetch,
  type UpgradeListener,
} from "../../http/fetch/settings.ts";
import {
  REQUEST_OPTIONS,
  type RequestOptions,
  requestSettings,
  type TimeoutOfRequest,
} from "../../http/request-settings.ts";
import type { ServerOptions } from "../../net/listen.ts";
import { checkOptionsWithTls } from "../../net/tls.ts";
import { requireJob, type ThreadFunction } from "../job.ts";
import type { HttpPlan } from "../messages/messages.ts";

export type PoolPlaceOptions = Pick<
  ServerOptions,
  "host" | "hostname" | "port" | "family" | "reusePort" | "backlog" | "exclusive"
>;

export interface PoolHttpOptions extends PoolPlaceOptions, Omit<RequestOptions, "timeout"> {
  /** As for `serveHttp`. A function cannot cross threads, so name it with `threadFunction`. */
  timeout?: Duration | ThreadFunction<TimeoutOfRequest> | null;
}

export interface PoolFetchOptions extends PoolPlaceOptions, Omit<FetchOptions, "timeout" | "onUpgrade"> {
  /** As for `serveFetch`. A function cannot cross threads, so name it with `threadFunction`. */
  timeout?: Duration | ThreadFunction<TimeoutOfFetch> | null;
  /** As for `serveFetch`, named with `threadFunction`. */
  onUpgrade?: ThreadFunction<UpgradeListener> | null;
}

const PLACE_OPTIONS: OptionNames<PoolPlaceOptions> = {
  host: true,
  hostname: true,
  port: true,
  family: true,
  reusePort: true,
  backlog: true,
  exclusive: true,
};

function splitTimeout(given: Duration | ThreadFunction | null | undefined): [Duration | null, ThreadFunction?] {
  if (given == null || typeof given === "number" || typeof given === "string") return [given ?? null];
  requireJob(given);
  return [null, given];
}

export function httpPlan(job: ThreadFunction, options: PoolHttpOptions): HttpPlan {
  if ((options as ServerOptions).tls)
    throw new TypeError("pool.serveHttp() takes no tls option: have its job return a node:https server");
  checkOptions("pool.serveHttp", options, { ...PLACE_OPTIONS, ...REQUEST_OPTIONS });
  const [timeout, timeoutJob] = splitTimeout(options.timeout);
  const settings = requestSettings({ ...options, timeout }, "serveHttp");
  return { protocol: "http", job, jobs: { timeout: timeoutJob }, settings };
}

export function fetchPlan(job: ThreadFunction, options: PoolFetchOptions): HttpPlan {
  checkOptionsWithTls("pool.serveFetch", options, { ...PLACE_OPTIONS, ...FETCH_OPTIONS });
  const [timeout, timeoutJob] = splitTimeout(options.timeout);
  const onUpgrade = options.onUpgrade ?? undefined;
  if (onUpgrade !== undefined) requireJob(onUpgrade);
  const settings = fetchSettings({ ...options, timeout, onUpgrade: null }, "pool.serveFetch");
  if (Object.values(settings.tls ?? {}).some((value) => typeof value === "function"))
    throw new TypeError(
      "a function in the option tls cannot cross threads: use pool.serveHttp() with a node:https server",
    );
  return { protocol: "fetch", job, jobs: { timeout: timeoutJob, onUpgrade }, settings };
}
