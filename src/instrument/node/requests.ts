/** What HTTP clients have in common: when two requests are the same, and the header of `sendTimeout`. */
import type { Call } from "../base/call.ts";
import { settings } from "../base/settings.ts";

/** The URL of a request line. One that goes to a proxy has all of it as its path. */
export function targetOf(origin: string, path: string): string {
  return /^https?:\/\//i.test(path) ? path : origin + path;
}

export function identityOf(method: unknown, url: string): string {
  const normal = URL.canParse(url) ? new URL(url).href : url;
  return `${typeof method === "string" ? method.toUpperCase() : "GET"} ${normal.split("#", 1)[0]}`;
}

export interface TimeoutHeader {
  readonly name: string;
  /** Given what the caller has put under that name, which can only shorten the time. */
  value(own: unknown): string;
}

/** Ask for each hop, as it is sent, so that no redirect copies the header. */
export function timeoutHeader(call: Call, url: string): TimeoutHeader | undefined {
  const { sendTimeout } = settings;
  if (sendTimeout === undefined) return undefined;
  const milliseconds = Math.floor(call.timeRemaining() * 1000);
  if (!Number.isSafeInteger(milliseconds) || !URL.canParse(url)) return undefined;
  if (!sendTimeout.origins.has(new URL(url).origin)) return undefined;
  return {
    name: sendTimeout.header,
    value: (own) => String(/^\d+$/.test(String(own)) ? Math.min(Number(own), milliseconds) : milliseconds),
  };
}

type Pair = [string, unknown];

function pairsOf(headers: object): Pair[] {
  if (Array.isArray(headers) && !Array.isArray(headers[0])) {
    return headers.flatMap((name: string, index): Pair[] => (index % 2 === 0 ? [[name, headers[index + 1]]] : []));
  }
  return Symbol.iterator in headers ? [...(headers as Iterable<Pair>)] : Object.entries(headers);
}

/** A copy of undici's `headers`, in any of their forms, with `header` among them. */
export function withHeader(headers: object | null | undefined, header: TimeoutHeader): object {
  const pairs = pairsOf(headers ?? {});
  const isIt = ([name]: Pair): boolean => String(name).toLowerCase() === header.name;
  const all: Pair[] = [...pairs.filter((pair) => !isIt(pair)), [header.name, header.value(pairs.find(isIt)?.[1])]];
  return headers != null && Symbol.iterator in headers ? all.flat() : Object.fromEntries(all);
}
