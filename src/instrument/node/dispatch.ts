/** One request in the hands of an undici dispatcher, Node's or npm's. It is stopped through its handler. */
import { CancelledError } from "../../base/errors.ts";
import { outsideScopes } from "../base/scopes.ts";

type Callback = (...args: unknown[]) => unknown;

/** Its methods have two sets of names: `onConnect` and `onError` up to undici 7, the longer ones from 7 on. */
export type Handler = Record<PropertyKey, unknown>;

export interface DispatchOptions {
  origin?: unknown;
  path?: unknown;
  method?: unknown;
  headers?: object | null;
}

export interface Dispatcher {
  readonly isMockActive?: boolean | undefined;
  dispatch(options: DispatchOptions, handler: Handler): unknown;
}

export interface DispatchOwner {
  /** The answer has fully arrived, or the request has been upgraded or has failed. */
  ended(): void;
  /** Calls a method of the handler. */
  invoke?(method: () => unknown): unknown;
}

const ENDINGS = new Set<PropertyKey>([
  "onComplete",
  "onResponseEnd",
  "onUpgrade",
  "onRequestUpgrade",
  "onError",
  "onResponseError",
]);

/** Whether it is the error of a call that was refused or stopped. */
export function isStop(error: unknown): boolean {
  return (error as Error | null)?.name === "AbortError" && (error as Error).cause instanceof CancelledError;
}

export class Dispatch {
  /** What the dispatcher must be given. It has just the members that the caller's has. */
  readonly handler: Handler;
  open = true;
  readonly #inner: Handler;
  readonly #owner: DispatchOwner;
  /** Unset until the request has a connection. */
  #abort: ((error: Error) => void) | undefined = undefined;
  #controller: unknown = null;
  #error: Error | undefined = undefined;

  constructor(inner: Handler, owner: DispatchOwner) {
    this.#inner = inner;
    this.#owner = owner;
    this.handler = new Proxy<Handler>(
      {},
      {
        get: (_, name) => (typeof inner[name] === "function" ? this.#receive.bind(this, name) : inner[name]),
        has: (_, name) => name in inner,
        set: (_, name, value) => Reflect.set(inner, name, value),
      },
    );
  }

  /** Fails the handler at once. A request that is still waiting for a connection is aborted when it gets one. */
  stop(error: Error): void {
    if (!this.open) return;
    this.open = false;
    this.#error = error;
    this.#abort?.(error);
    if (typeof this.#inner.onResponseError === "function") this.#forward("onResponseError", [this.#controller, error]);
    else if (typeof this.#inner.onError === "function") this.#forward("onError", [error]);
  }

  #receive(name: PropertyKey, ...args: unknown[]): unknown {
    const starts = name === "onConnect" || name === "onRequestStart";
    if (name === "onConnect") this.#abort = args[0] as Callback;
    else if (starts) this.#abort = (error) => (args[0] as AbortController).abort(error);
    if (name === "onRequestStart") this.#controller = args[0];
    if (this.#error !== undefined) return starts ? this.#abort!(this.#error) : undefined;
    if (ENDINGS.has(name)) {
      this.open = false;
      this.#owner.ended();
    }
    return this.#forward(name, args);
  }

  #forward(name: PropertyKey, args: unknown[]): unknown {
    const method = this.#inner[name] as Callback;
    if (this.#owner.invoke === undefined) return method.apply(this.#inner, args);
    // Through `abort` and `resume`, the handler's scope would reach the next socket that the pool opens.
    const unscoped = args.map((arg) =>
      typeof arg === "function" ? (...given: unknown[]) => outsideScopes(() => (arg as Callback)(...given)) : arg,
    );
    return this.#owner.invoke(() => method.apply(this.#inner, unscoped));
  }
}
