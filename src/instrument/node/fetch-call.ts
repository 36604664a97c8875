/**
 * One call of `fetch`, from its request until its body has fully arrived.
 *
 * It is followed through a stand-in for its dispatcher. That costs less than a signal, leaves the caller's own signal
 * alone, sees each hop of a redirect, and knows when nothing is left to stop. A signal is added only where the
 * stand-in may be passed by: a `Request` can hide a dispatcher of its own, and a mock has none.
 */
import { setImmediate } from "../../base/real-timers.ts";
import { nodeGlobal } from "../../base/realm.ts";
import { withMember } from "../../tasks/promises/fetch.ts";
import { SignalLink } from "../../tasks/promises/signal-link.ts";
import type { Call } from "../base/call.ts";
import { Dispatch, type Dispatcher, type DispatchOptions, type Handler } from "./dispatch.ts";
import { endRetriesOfKy } from "./ky.ts";
import { identityOf, timeoutHeader, withHeader } from "./requests.ts";
import { beginRequest, isSharedRequest } from "./shared-requests.ts";
import { deliverToReaders, failStream } from "./web-body.ts";

export type Init = (RequestInit & { dispatcher?: unknown }) | null | undefined;

/** Calls the real `fetch` with the same input, in no scope. */
export type Send = (init: Init) => Promise<Response>;

/** What is known of one `fetch`. */
export interface FetchKind {
  /** The global object on which it would find its dispatcher. */
  readonly realm: object;
  /** Only for one that is undici's, with no wrapper or mock before it. */
  readonly globalDispatcher?: () => Dispatcher | undefined;
}

const GLOBAL_DISPATCHERS = [1, 2].map((version) => Symbol.for(`undici.globalDispatcher.${version}`));

const REQUEST_MEMBERS = [
  ...["method", "headers", "body", "referrer", "referrerPolicy", "mode", "credentials", "cache", "redirect"],
  ...["integrity", "keepalive", "signal", "window", "duplex"],
];

const NODES_DISPATCHER = GLOBAL_DISPATCHERS[parseInt(process.versions.undici ?? "") >= 8 ? 1 : 0]!;

/** Node's undici sets it when it loads, which is at the first use of one of its classes. */
export function nodesDispatcher(): Dispatcher | undefined {
  const slots = nodeGlobal as unknown as Record<symbol, Dispatcher | undefined>;
  return slots[NODES_DISPATCHER] ?? (void nodeGlobal.Response, slots[NODES_DISPATCHER]);
}

const signalsOf = new WeakMap<ReadableStream, AbortSignal[]>();

const ignore = (): void => {};

/** Whether `fetch` would keep a referrer of the request's, which any member of `init` resets. Some versions never do. */
function keepsReferrer(request: Request, init: Init): boolean {
  if (request.referrer === "about:client" && request.referrerPolicy === "") return false;
  try {
    if (init != null && REQUEST_MEMBERS.some((name) => Reflect.get(init, name) !== undefined)) return false;
  } catch {
    return false; // `fetch` will reject.
  }
  return new Request(new Request("data:,", { referrerPolicy: "origin" })).referrerPolicy === "origin";
}

export class FetchCall {
  readonly call: Call;
  readonly #url: string;
  readonly #init: Init;
  readonly #request: Request | undefined;
  readonly #hops: Dispatch[] = [];
  #controller: AbortController | undefined = undefined;
  /** The link to the caller's signal lives as long as these. */
  readonly #signals: AbortSignal[] = [];
  /** Set until there is a response. */
  #reject: ((error: unknown) => void) | undefined = undefined;
  #body: ReadableStream | undefined = undefined;
  #lastHop: DispatchOptions | undefined = undefined;
  /** Whether the body is known to come from the last hop. */
  #isFollowed = false;
  #isStopped = false;

  private constructor(call: Call, url: string, request: Request | undefined, init: Init) {
    this.call = call;
    this.#url = url;
    this.#request = request;
    this.#init = init;
  }

  /** Gives `undefined` for a call that is left alone, such as one whose arguments `fetch` itself will reject. */
  static begin(input: unknown, init: Init): FetchCall | undefined {
    try {
      const request = typeof (input as Request | null)?.url === "string" ? (input as Request) : undefined;
      const url = request?.url ?? String(input);
      const signal = init?.signal === undefined ? request?.signal : init.signal;
      if (typeof (init ?? {}) !== "object" || typeof (init?.dispatcher ?? {}) !== "object") return undefined;
      if (signal?.aborted === true) return undefined;
      if (url.startsWith("data:") || url.startsWith("blob:")) return undefined;
      const method = init?.method ?? request?.method;
      const call = beginRequest(() => identityOf(method, url), url);
      return call && new FetchCall(call, url, request, init);
    } catch {
      return undefined;
    }
  }

  /** If it must not be sent: a promise that rejects after a turn of Node's loop. */
  refusal(): Promise<never> | undefined {
    if (this.call.refusal() === undefined) return undefined;
    return new Promise((_, reject) => setImmediate(reject, this.#failure()));
  }

  /** With `onlyAfterGrace`, the caller has given a signal, and sees to a cancellation itself. */
  send(send: Send, { realm, globalDispatcher }: FetchKind, onlyAfterGrace = false): Promise<Response> {
    const own = this.#init?.dispatcher as Dispatcher | null | undefined;
    const known = own ?? (this.#request === undefined ? globalDispatcher?.() : undefined);
    const needsSignal = !onlyAfterGrace && (known === undefined || globalDispatcher === undefined);
    const init = needsSignal ? this.#withSignal() : this.#init;
    const sent =
      known === undefined
        ? this.#withGlobalStandIns(realm, send, init)
        : send(this.#withStandIn(init, known, globalDispatcher !== undefined));
    return new Promise((resolve, reject) => {
      this.#reject = reject;
      if (onlyAfterGrace) this.call.watchGrace(this.#stop);
      else this.call.watch(this.#stop);
      Promise.resolve(sent).then(
        (response) => (this.#answered(response, onlyAfterGrace), resolve(response)),
        (error) => (this.call.end(), reject(error)),
      );
    });
  }

  #failure(): Error {
    return this.#request === undefined ? this.call.fail() : endRetriesOfKy(this.call.fail());
  }

  #withSignal(): Init {
    const request = this.#request;
    let init = this.#init;
    const callers = init?.signal === undefined ? request?.signal : init.signal;
    if (callers != null && !(callers instanceof AbortSignal)) return init;
    const { signal } = (this.#controller = new AbortController());
    if (callers != null) {
      new SignalLink(callers, this.#controller, [request, init]);
      this.#signals.push(signal, callers);
    }
    if (request !== undefined && keepsReferrer(request, init)) {
      init = withMember(withMember(init, "referrer", request.referrer), "referrerPolicy", request.referrerPolicy);
    }
    return withMember(init, "signal", signal);
  }

  /** The usual call is spared a Proxy, since undici's own `fetch` reads no other member of a dispatcher. */
  #withStandIn(init: Init, real: Dispatcher, isUndici: boolean): Init {
    if (!isUndici) return withMember(init, "dispatcher", this.#standIn(real));
    const dispatch: Dispatcher["dispatch"] = (options, handler) => this.#dispatch(real, options, handler);
    return withMember(init, "dispatcher", { dispatch, isMockActive: real.isMockActive });
  }

  /** One in `init` would override one that cannot be seen. `fetch` takes the global one before it returns. */
  #withGlobalStandIns(realm: object, send: Send, init: Init): Promise<Response> {
    if (realm === nodeGlobal) nodesDispatcher();
    const slots = realm as Record<symbol, Dispatcher | undefined>;
    const swaps = GLOBAL_DISPATCHERS.map((key) => {
      const real = slots[key];
      const standIn = real && this.#standIn(real, restore);
      if (standIn !== undefined) Reflect.set(slots, key, standIn);
      return { key, real, standIn };
    });
    function restore(): void {
      for (const { key, real, standIn } of swaps)
        if (standIn !== undefined && slots[key] === standIn) slots[key] = real;
    }
    try {
      return send(init);
    } finally {
      restore();
    }
  }

  #standIn(real: Dispatcher, beforeDispatch = ignore): Dispatcher {
    const dispatch: Dispatcher["dispatch"] = (options, handler) => {
      beforeDispatch();
      return this.#dispatch(real, options, handler);
    };
    return new Proxy(real, { get: (_, name): unknown => (name === "dispatch" ? dispatch : Reflect.get(real, name)) });
  }

  #dispatch(real: Dispatcher, options: DispatchOptions, handler: Handler): unknown {
    const hop = new Dispatch(handler, this);
    if (this.#isStopped) return hop.stop(this.call.error());
    this.#hops.push(hop);
    this.#lastHop = options;
    const header = timeoutHeader(this.call, String(options.origin));
    return real.dispatch(header ? { ...options, headers: withHeader(options.headers, header) } : options, hop.handler);
  }

  /** For `Dispatch`. */
  ended(): void {
    if (this.#isFollowed && !this.#hops.at(-1)!.open) this.call.end();
  }

  #answered(response: Response | undefined, onlyAfterGrace: boolean): void {
    const body = response?.body;
    this.#reject = undefined;
    if (typeof body?.getReader !== "function") return this.call.end();
    if (this.#isStopped) return void body.cancel(this.call.error()).catch(ignore);
    this.#body = body;
    const last = this.#lastHop;
    // Somebody's wrapper may have sent a request of its own first.
    this.#isFollowed =
      last !== undefined &&
      (this.#controller === undefined || `${String(last.origin)}${String(last.path)}` === response!.url);
    if (this.#isFollowed) {
      // The caller's signal can still abort a body that has arrived.
      if (this.#signals.length > 0) signalsOf.set(body, this.#signals);
      this.ended();
    } else if (onlyAfterGrace) {
      this.call.end();
    } else {
      this.call.watchWhileHeld(body, this.#stop);
    }
  }

  readonly #stop = (): void => {
    if (isSharedRequest(this.#url)) return;
    this.#isStopped = true;
    const error = this.call.error();
    this.#reject?.(this.#failure());
    if (this.#body !== undefined) {
      deliverToReaders(this.#body, this.call);
      if (this.#isFollowed) failStream(this.#body, error);
    }
    // An error of its own, since undici's inner streams listen for it, and they are no readers.
    const inner = Object.assign(new Error(error.message, { cause: error.cause }), { name: "AbortError" });
    for (const hop of this.#hops) hop.stop(inner);
    if (!this.#isFollowed) this.#controller?.abort(error);
  };
}
