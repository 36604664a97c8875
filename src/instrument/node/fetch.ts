/** The global `fetch`, and this library's own. */
import type { CancelledError } from "../../base/errors.ts";
import { nodeGlobal } from "../../base/realm.ts";
import { type FetchRules, provideFetchRules } from "../../tasks/promises/fetch.ts";
import type { BuiltIn } from "../base/instrumentation.ts";
import { inScope, outsideScopes } from "../base/scopes.ts";
import { FetchCall, type FetchKind, type Init, nodesDispatcher } from "./fetch-call.ts";

type Fetch = typeof globalThis.fetch;

const NODES: FetchKind = { realm: nodeGlobal, globalDispatcher: nodesDispatcher };
const UNKNOWN: FetchKind = { realm: nodeGlobal };

/** For each `fetch` that has been replaced, its replacement. */
const replacements = new WeakMap<object, Fetch>();

export function stoppableFetch(original: Fetch, kind: FetchKind): Fetch {
  return function (this: unknown, ...args) {
    if (!inScope()) return original.apply(this, args);
    const [input, init] = args;
    const send = (used: Init): Promise<Response> =>
      outsideScopes(() => original.apply(this, used === init ? args : [input, used as RequestInit]));
    const call = FetchCall.begin(input, init);
    if (call === undefined) return send(init);
    return call.refusal() ?? call.send(send, kind);
  };
}

/** For a client that took `fetch` before it was instrumented. */
export function replacementOf(fetch: unknown): Fetch | undefined {
  return typeof fetch === "function" ? replacements.get(fetch) : undefined;
}

/** This library's `fetch` is a wait, which takes a cancellation itself. This adds repeats, the grace and the header. */
const ownFetchRules: FetchRules = (input, init) => {
  const request = FetchCall.begin(input, init);
  if (request === undefined) return undefined;
  const { call } = request;
  return {
    send: (send) => request.refusal() ?? request.send((used) => send(used!), UNKNOWN, true),
    cancelled: () => call.remember(),
    cancellationBehind: (error) =>
      call.stopped && error === call.error() ? (call.error().cause as CancelledError) : undefined,
  };
};

export const globalFetch: BuiltIn = (patches) => {
  const original = globalThis.fetch;
  if (typeof original !== "function") return;
  const isNodes = String(original).includes("internal/deps/undici");
  patches.wrap(globalThis, "fetch", () => stoppableFetch(original, isNodes ? NODES : UNKNOWN));
  replacements.set(original, globalThis.fetch);
  provideFetchRules(ownFetchRules);
  patches.onUndo(() => {
    replacements.delete(original);
    provideFetchRules(undefined);
  });
};
