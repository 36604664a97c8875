/** The global `fetch`, with the request and each read of its body as a library wait. */
import { type Coroutine, alwaysStarted, withBody } from "../../core/coroutine.ts";
import { CancelledError } from "../../base/errors.ts";
import { currentStrand, refusal, type Steps } from "../../core/strand.ts";
import { detached } from "./bridge.ts";
import { follow } from "./cancellable.ts";

type Method = (...args: unknown[]) => unknown;
type Input = Parameters<typeof globalThis.fetch>[0];

const BODY_READS = ["arrayBuffer", "blob", "bytes", "formData", "json", "text"];

/** Aborting has released whatever the result held. */
const ignore = (): void => {};

/** Puts `around` in front of a method, if this version of Node has it, on one object. */
function intercept(target: object, name: PropertyKey, around: (call: () => unknown) => unknown): void {
  const native = Reflect.get(target, name) as Method | undefined;
  if (typeof native !== "function") return;
  const value: Method = (...args) => around(() => native.apply(target, args));
  Object.defineProperty(target, name, { value, writable: true, configurable: true });
}

/** One request. Cancelling any wait for it aborts all of it. */
class Exchange {
  readonly signal: AbortSignal;
  readonly #controller = new AbortController();
  /** `AbortSignal.any` holds its sources weakly, and a collected `AbortSignal.timeout` would never fire. */
  readonly #sources: AbortSignal[];
  readonly #adopted = new WeakSet<object>();

  constructor(callers: AbortSignal | null | undefined) {
    this.#sources = [this.#controller.signal, ...(callers == null ? [] : [callers])];
    this.signal = callers == null ? this.#controller.signal : AbortSignal.any(this.#sources);
  }

  /** Detached, since pooled connections outlive the task that happened to open them. */
  *wait<T>(call: () => T | Promise<T>): Steps<T> {
    try {
      if (currentStrand().mustRefuse) yield* refusal();
      return yield* follow(Promise.resolve(detached(call) as T), ignore);
    } catch (error) {
      if (error instanceof CancelledError) this.#controller.abort(error);
      throw error;
    }
  }

  /** These begin at once and give real promises, as the methods that they stand for do. */
  readonly #read = (call: () => unknown): Promise<unknown> => alwaysStarted(this.wait(call)).then();

  adoptResponse(response: Response): Response {
    for (const name of BODY_READS) intercept(response, name, this.#read);
    intercept(response, "clone", (call) => this.adoptResponse(call() as Response));
    const prototype = Object.getPrototypeOf(response) as object;
    const get = (): unknown => this.#adoptStream(Reflect.get(prototype, "body", response));
    return "body" in prototype ? Object.defineProperty(response, "body", { get, configurable: true }) : response;
  }

  #adoptReader(reader: ReadableStreamDefaultReader): unknown {
    intercept(reader, "read", this.#read);
    // `Readable.fromWeb` reads behind that method's back, so a wait stands by for as long as the reader is in use.
    this.#read(() => reader.closed).catch(ignore);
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

/** `init` may be a `Request`, whose properties a spread would lose. */
function withSignal(init: RequestInit | undefined, signal: AbortSignal): RequestInit {
  if (init == null || Object.getPrototypeOf(init) === Object.prototype) return { ...init, signal };
  return new Proxy(init, { get: (target, name): unknown => (name === "signal" ? signal : Reflect.get(target, name)) });
}

function* request(input: Input, init: RequestInit | undefined): Steps<Response> {
  const exchange = new Exchange(init?.signal !== undefined ? init.signal : (input as Partial<Request>)?.signal);
  return exchange.adoptResponse(yield* exchange.wait(() => nativeFetch()(input, withSignal(init, exchange.signal))));
}

let lastNative = globalThis.fetch;

/** Looked up on each call, so that mocks work. A program may also have made ours the global one. */
function nativeFetch(): typeof globalThis.fetch {
  if (globalThis.fetch !== fetch) lastNative = globalThis.fetch;
  return lastNative;
}

/**
 * The global `fetch`, as a library wait. So is every read of the response's body, as in `await response.json()` or
 * `for await (const chunk of response.body)`. A `signal` in `init` still works.
 *
 * If cancelled: aborts the request, and throws `CancelledError`.
 */
export function fetch(input: string | URL | Request, init?: RequestInit): Coroutine<Response> {
  return withBody("fetch", request(input, init));
}
