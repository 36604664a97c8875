/**
 * npm's undici. `request`, `stream`, `pipeline` and their methods on a Client, Pool or Agent all hand a handler to a
 * dispatcher's `dispatch`. The first `dispatch` in a scope is the call, and those below it run in none.
 */
import type { Readable } from "node:stream";
import { setImmediate } from "../../base/real-timers.ts";
import { symbolOn } from "../../base/symbols.ts";
import type { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import type { Patches } from "../base/patches.ts";
import { inCallersScope, inScope, outsideScopes } from "../base/scopes.ts";
import { settings } from "../base/settings.ts";
import { Dispatch, type Dispatcher, type DispatchOptions, type Handler } from "../node/dispatch.ts";
import { stoppableFetch } from "../node/fetch.ts";
import { NodeBody } from "../node/node-body.ts";
import { identityOf, targetOf, timeoutHeader, withHeader } from "../node/requests.ts";
import { beginRequest, isSharedRequest } from "../node/shared-requests.ts";
import { keepFromCrashing } from "../node/unhandled-errors.ts";
import { type Interceptors, patchDeduplicate } from "./undici/deduplicate.ts";

/** Carries the call down to the Client that sends each hop, below whatever follows redirects. */
const CALL = Symbol("call");

/** A redirect or a retry dispatches its handler again, from whatever code caused the connection's latest event. */
const seenBelow = new WeakSet<Handler>();

type Options = DispatchOptions & { [CALL]?: Call };
type Send = (options: Options, handler: Handler) => unknown;

interface Class {
  prototype: Dispatcher & { compose?(...interceptors: unknown[]): Dispatcher };
}

interface Undici {
  Dispatcher: Class;
  Client: Class;
  RetryAgent?: Class;
  fetch: typeof fetch;
  interceptors?: Interceptors;
  getGlobalDispatcher(): Dispatcher;
}

/** A Client or a Pool has one origin, whatever the options say. */
function urlOf(dispatcher: object, { origin, path }: Options): string {
  const key = symbolOn(dispatcher, "url");
  const own = key && (Reflect.get(dispatcher, key) as Partial<URL> | undefined);
  return targetOf(String(own?.origin ?? origin).replace(/\/$/, ""), String(path));
}

/** The body that `request` has given to its caller. The other calls report their failure themselves. */
function bodyOf(handler: Handler): Readable | undefined {
  const body = handler.res as (Readable & { dump?: unknown }) | null | undefined;
  return typeof body?.dump === "function" ? body : undefined;
}

function dispatchInScope(dispatcher: object, options: Options, handler: Handler, send: Send): unknown {
  const url = urlOf(dispatcher, options);
  // A tunnel may be a pool's connection.
  const call = options.method === "CONNECT" ? undefined : beginRequest(() => identityOf(options.method, url), url);
  if (call === undefined) return outsideScopes(() => send(options, handler));
  let body: NodeBody | undefined;
  const invoke = inCallersScope((method: () => unknown) => {
    const result = method();
    const stream = body === undefined ? bodyOf(handler) : undefined;
    if (stream !== undefined) body = new NodeBody(stream, call);
    return result;
  });
  const request = new Dispatch(handler, { ended: () => call.end(), invoke });
  const refusal = call.refusal();
  if (refusal !== undefined) {
    setImmediate(() => request.stop(keepFromCrashing(refusal)));
    return true;
  }
  const marked = settings.sendTimeout === undefined ? options : { ...options, [CALL]: call };
  const result = outsideScopes(() => send(marked, request.handler));
  if (!request.open) return result;
  call.watch(() => {
    if (isSharedRequest(url)) return;
    if (body === undefined) call.fail();
    else body.stopping();
    request.stop(keepFromCrashing(call.error()));
  });
  return result;
}

function withTimeoutHeader(client: object, options: Options): Options {
  const { [CALL]: call, ...rest } = options;
  const header = timeoutHeader(call!, urlOf(client, options));
  return header === undefined ? rest : { ...rest, headers: withHeader(options.headers, header) };
}

function stoppable(original: Send): Send {
  return function (this: object, options, handler) {
    const send: Send = (used, usedHandler) => {
      // Only a Client has `pipelining`.
      const isLast = used?.[CALL] !== undefined && "pipelining" in this;
      return original.call(this, isLast ? withTimeoutHeader(this, used) : used, usedHandler);
    };
    const isValid = typeof options === "object" && options !== null && typeof handler === "object" && handler !== null;
    if (!isValid) return send(options, handler);
    if (!inScope()) return (seenBelow.add(handler), send(options, handler));
    if (seenBelow.has(handler)) return outsideScopes(() => send(options, handler));
    return dispatchInScope(this, options, handler, send);
  };
}

function ownerOfDispatch(dispatcher: object | undefined): Dispatcher | undefined {
  let owner = dispatcher ?? null;
  while (owner !== null && !Object.hasOwn(owner, "dispatch")) owner = Object.getPrototypeOf(owner) as object | null;
  return (owner as Dispatcher | null) ?? undefined;
}

/** At "drain" a Pool dispatches the next request of its queue, which can happen inside another caller's read. */
function patchEvents(owner: Dispatcher, patches: Patches): void {
  const emitter = owner as Dispatcher & { emit?: (...args: unknown[]) => boolean };
  if (emitter.emit === undefined) return;
  patches.wrap(emitter, "emit", (emit) => {
    return function (this: unknown, ...args) {
      return outsideScopes(() => emit!.apply(this, args));
    };
  });
}

/** Interceptors can share one request between callers, so the call begins above them. */
function patchCompose({ prototype }: Class, patches: Patches): void {
  if (prototype.compose === undefined) return;
  patches.wrap(prototype, "compose", (compose) => {
    return function (this: Dispatcher, ...interceptors) {
      const composed = compose!.apply(this, interceptors);
      const inner: Send = (options, handler) => composed.dispatch(options, handler);
      const outer = stoppable(inner).bind(composed);
      return new Proxy(composed, {
        get: (_, name): unknown => (name === "dispatch" && patches.active ? outer : Reflect.get(composed, name)),
      });
    };
  });
}

export const undici: Instrumentation = {
  name: "undici",
  versions: { from: "5.29.0", below: "9.0.0" },
  identify(exports) {
    const { Dispatcher, Client, getGlobalDispatcher } = exports as Partial<Undici>;
    const isIt = [Dispatcher, Client, getGlobalDispatcher].every((member) => typeof member === "function");
    return isIt ? Dispatcher!.prototype : undefined;
  },
  patch(exports, patches) {
    const module = exports as Undici;
    // The global dispatcher is Node's own if that was loaded first. From undici 8 on, it has two forms.
    const globals = [module.getGlobalDispatcher(), Reflect.get(globalThis, Symbol.for("undici.globalDispatcher.2"))];
    const classes = globals.map((each?: object) => each && (Object.getPrototypeOf(each) as object));
    for (const owner of new Set(
      [module.Client.prototype, module.RetryAgent?.prototype, ...classes].map(ownerOfDispatch),
    )) {
      if (owner === undefined || owner === module.Dispatcher.prototype) continue;
      patches.wrap(owner, "dispatch", stoppable);
      patchEvents(owner, patches);
    }
    patchCompose(module.Dispatcher, patches);
    patchDeduplicate(module.interceptors, patches);
    patches.wrap(module, "fetch", (fetch) =>
      stoppableFetch(fetch, { realm: globalThis, globalDispatcher: () => module.getGlobalDispatcher() }),
    );
  },
};
