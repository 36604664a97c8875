/** The global `fetch`, with the request and each read of its body as a library wait. */
import diagnostics from "node:diagnostics_channel";
import type { Cancellation } from "../../core/cancellation/cancellation.ts";
import { abortAfterWait } from "../../core/cancellation/scope-signal.ts";
import type { ScopeWatcher, Watchers } from "../../core/cancellation/watchers.ts";
import { type Coroutine, alwaysStarted, withBody } from "../../core/coroutine.ts";
import { currentScope, inheritedScope } from "../../core/current.ts";
import { CancelledError } from "../../base/errors.ts";
import { queueMicrotask } from "../../base/real-timers.ts";
import type { Scope } from "../../core/scope.ts";
import { currentStrand, refusal, type Steps } from "../../core/strand.ts";
import { detached } from "./bridge.ts";
import { follow } from "./cancellable.ts";
import { type FetchArguments, type Input, takeArguments } from "./fetch-arguments.ts";
import { SignalLink } from "./signal-link.ts";

export { withMember } from "./fetch-arguments.ts";

type Method = (...args: unknown[]) => unknown;

/** What instrumenting adds to one request. */
export interface RuledRequest {
  /** May refuse it. Otherwise calls `send`, perhaps with other options. */
  send(send: (init: RequestInit) => Promise<Response>): Promise<Response>;
  /** A wait for it has been cancelled. */
  cancelled(): void;
  /** The cancellation for which it has been refused or stopped, if that is what `error` says. */
  cancellationBehind(error: unknown): CancelledError | undefined;
}

export type FetchRules = (input: Input, init: RequestInit) => RuledRequest | undefined;

let rules: FetchRules | undefined;

export function provideFetchRules(given: FetchRules | undefined): void {
  rules = given;
}

/** A request as undici publishes it. */
interface Hop {
  readonly completed: boolean;
}

/** The exchanges that have no response yet, by the scope in which each was sent. */
const sending = new WeakMap<Scope, Exchange>();
let subscribed = false;

function noticeHop(message: unknown): void {
  const scope = inheritedScope();
  const exchange = scope && sending.get(scope);
  if (exchange !== undefined) exchange.lastHop = (message as { request: Hop }).request;
}

const BODY_READS = ["arrayBuffer", "blob", "bytes", "formData", "json", "text"];

/** Aborting has released whatever the result held. */
const ignore = (): void => {};

/** Puts `around` in front of a method, if this version of Node has it, on one object. */
function intercept(target: object, name: PropertyKey, around: (call: () => unknown) => unknown): void {
  const native = Reflect.get(target, name) as Method | undefined;
  if (typeof native !== "function") return;
  const value: Method = (...args) => around(() => native.apply(target, args));
  Object.defineProperty(value, "name", { value: native.name });
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

/** One request. Cancelling any wait for it aborts all of it. */
class Exchange implements ScopeWatcher {
  readonly signal: AbortSignal;
  list: Watchers | undefined = undefined;
  /** Unknown for a mock. */
  lastHop: Hop | undefined = undefined;
  #ruled: RuledRequest | undefined = undefined;
  /** While there is a wait, its scope decides, which may be another than the one that made the request. */
  #waits = 0;
  #aborting = false;
  readonly #controller = new AbortController();
  readonly #link: SignalLink | undefined;
  /** The waits that have a result to give. The caller's signal must be able to end those, whatever is collected. */
  #calls = 0;
  readonly #adopted = new WeakSet<object>();

  constructor({ signal, signalOwner }: FetchArguments) {
    this.signal = this.#controller.signal;
    this.#link = signal && new SignalLink(signal, this.#controller, signalOwner);
  }

  *send(input: Input, init: RequestInit): Steps<Response> {
    if (!subscribed) diagnostics.subscribe("undici:request:create", noticeHop);
    subscribed = true;
    let sender: Scope | undefined;
    // Detached, since pooled connections outlive the task that happened to open them.
    const send = (used: RequestInit): Promise<Response> =>
      detached(() => (sending.set((sender = currentScope()), this), nativeFetch()(input, used)));
    const ruled = (this.#ruled = rules?.(input, init));
    try {
      const response = yield* this.#call(() => (ruled === undefined ? send(init) : ruled.send(send)));
      const scope = currentScope().nearestOpen();
      if (this.lastHop?.completed === false && scope?.cancellable === true) scope.watchers().addOpenEnded(this);
      return response;
    } finally {
      if (sender !== undefined) sending.delete(sender);
    }
  }

  /** Closes a body that is still arriving, even if nothing is waiting for it. */
  scopeCancelled(cancellation: Cancellation): void {
    const { scope } = cancellation;
    queueMicrotask(() => {
      const takenBack = scope.open && scope.cancelling() === 0;
      if (takenBack || this.lastHop!.completed || this.#waits > 0 || this.#aborting) return;
      this.#abort(cancellation.newError(), scope);
    });
  }

  #abort(reason: CancelledError, scope: Scope): void {
    if (!this.#aborting) abortAfterWait(this.#controller, reason, scope);
    this.#aborting = true;
  }

  *#wait<T>(call: () => T | Promise<T>): Steps<T> {
    this.#waits++;
    try {
      if (currentStrand().mustRefuse) yield* refusal();
      return yield* follow(Promise.resolve(call()), ignore);
    } catch (caught) {
      const error = this.#ruled?.cancellationBehind(caught) ?? caught;
      if (error instanceof CancelledError) {
        this.#ruled?.cancelled();
        this.#abort(error, currentStrand().scope);
      }
      throw error;
    } finally {
      this.#waits--;
    }
  }

  *#call<T>(call: () => T | Promise<T>): Steps<T> {
    this.#link?.setHeld(++this.#calls > 0);
    try {
      return yield* this.#wait(call);
    } finally {
      this.#link?.setHeld(--this.#calls > 0);
    }
  }

  /** These begin at once and give real promises, as the methods that they stand for do. */
  readonly #read = (call: () => unknown): Promise<unknown> => alwaysStarted(this.#call(() => detached(call))).then();

  adoptResponse(response: Response): Response {
    for (const name of BODY_READS) intercept(response, name, this.#read);
    intercept(response, "textStream", (call) => this.#adoptStream(call()));
    intercept(response, "clone", (call) => this.adoptResponse(call() as Response));
    const prototype = Object.getPrototypeOf(response) as object;
    const get = (): unknown => this.#adoptStream(Reflect.get(prototype, "body", response));
    return "body" in prototype ? Object.defineProperty(response, "body", { get, configurable: true }) : response;
  }

  #adoptReader(reader: ReadableStreamDefaultReader): unknown {
    intercept(reader, "read", this.#read);
    // `Readable.fromWeb` reads without calling that method, so a wait stays open for as long as the reader is in use.
    alwaysStarted(this.#wait(() => reader.closed)).catch(ignore);
    return reader;
  }

  #adoptStream(stream: unknown): unknown {
    if (!(stream instanceof ReadableStream) || this.#adopted.has(stream)) return stream;
    this.#adopted.add(stream);
    intercept(stream, "getReader", (call) => this.#adoptReader(call() as ReadableStreamDefaultReader));
    for (const name of ["values", Symbol.asyncIterator]) {
      intercept(stream, name, (call) => {
        const iterator = call() as object;
        intercept(iterator, "next", this.#read);
        return iterator;
      });
    }
    intercept(stream, "pipeTo", this.#read);
    intercept(stream, "pipeThrough", (call) => this.#adoptStream(call()));
    intercept(stream, "tee", (call) => (call() as unknown[]).map((branch) => this.#adoptStream(branch)));
    return stream;
  }
}

function* request(taken: FetchArguments): Steps<Response> {
  const exchange = new Exchange(taken);
  return exchange.adoptResponse(yield* exchange.send(taken.input, { ...taken.init, signal: exchange.signal }));
}

function* failing(error: unknown): Steps<Response> {
  throw error;
}

function begin(input: Input, init: RequestInit | undefined): Steps<Response> {
  try {
    return request(takeArguments(input, init));
  } catch (error) {
    return failing(error);
  }
}

let lastNative = globalThis.fetch;

/** Looked up on each call, so that mocks work. A program may also have made ours the global one. */
function nativeFetch(): typeof globalThis.fetch {
  if (globalThis.fetch !== fetch) lastNative = globalThis.fetch;
  return lastNative;
}

/**
 * The global `fetch`, as a library wait. So is every read of the response's body, as in `await response.json()` or
 * `for await (const chunk of response.body)`. A `signal` in `init` still works. The arguments are read at the call, and
 * the request is sent when it is awaited. The body of a `Request` is taken at the call too.
 *
 * If cancelled: aborts the request, and throws `CancelledError`.
 */
export function fetch(input: string | URL | Request, init?: RequestInit): Coroutine<Response> {
  return withBody("fetch", begin(input, init));
}
