/**
 * The clients that Stainless generates, which openai's and Anthropic's are. A call goes through these methods:
 *
 *     request ─▶ makeRequest ─▶ buildRequest, fetchWithTimeout ─▶ retryRequest, which sleeps ─▶ makeRequest …
 *
 * A call that is stopped fails with the SDK's `APIUserAbortError`, whose `cause` is the `AbortError`.
 */
import type { Patches } from "../../base/patches.ts";
import { inScope } from "../../base/scopes.ts";
import { isStop } from "../../node/dispatch.ts";
import { replacementOf } from "../../node/fetch.ts";
import { type ErrorMaker, SdkRequest } from "./request.ts";
import { type HelperStream, isStream, watchHelper, watchStream } from "./streams.ts";

/** On a copy of the call's options, which the SDK hands to each of its steps. */
const REQUEST = Symbol("request");

interface Options {
  method?: string;
  path?: string;
  query?: unknown;
  signal?: AbortSignal | null;
  [REQUEST]?: SdkRequest | undefined;
}

type Parse = (...args: unknown[]) => unknown;

interface Built {
  req: object;
}

interface Client {
  baseURL: string;
  fetch: unknown;
  request(...args: unknown[]): { parseResponse?: Parse };
  parseResponseWithTimeout?: Parse;
  makeRequest(options: Options | Promise<Options>, ...rest: unknown[]): Promise<unknown>;
  buildRequest(options: Options, ...rest: unknown[]): Built | Promise<Built>;
  fetchWithTimeout(
    url: unknown,
    init: object,
    ms: number,
    abort: AbortController,
    ...rest: unknown[]
  ): Promise<unknown>;
  retryRequest(options: Options, ...rest: unknown[]): Promise<unknown>;
}

interface ClientClass {
  prototype: Client;
  APIUserAbortError: new () => Error;
}

/** What `require` gives is a function that stands for the class, which is its `default`. */
function classOf(exports: unknown): ClientClass {
  return ((exports as { default?: unknown }).default ?? exports) as ClientClass;
}

/** The prototype that has the methods. `errorName` is that of the SDK's base class of errors. */
export function identifyClient(exports: unknown, errorName: string): Client | undefined {
  const Class = classOf(exports);
  if (typeof Class !== "function" || typeof Reflect.get(Class, errorName) !== "function") return undefined;
  let owner = (Class as ClientClass).prototype as Client | null;
  while (owner != null && !Object.hasOwn(owner, "makeRequest")) owner = Object.getPrototypeOf(owner) as Client | null;
  return owner ?? undefined;
}

function identityOf(client: Client, { method, path, query }: Options): string {
  const endpoint = `${method} ${client.baseURL} ${path}`;
  try {
    return `${endpoint} ${JSON.stringify(query)}`;
  } catch {
    return endpoint;
  }
}

function patchAttempts(prototype: Client, makeError: ErrorMaker, patches: Patches): void {
  const byInit = new WeakMap<object, SdkRequest>();

  patches.wrap(prototype, "makeRequest", (makeRequest) => {
    async function begin(client: Client, given: Options | Promise<Options>, rest: unknown[]): Promise<unknown> {
      const options = await given;
      if (options.signal?.aborted === true) return await makeRequest.call(client, options, ...rest);
      client.fetch = replacementOf(client.fetch) ?? client.fetch;
      const request = new SdkRequest(() => identityOf(client, options), makeError);
      return await request.run(() => makeRequest.call(client, { ...options, [REQUEST]: request }, ...rest));
    }
    return function (this: Client, options, ...rest) {
      const request = (options as Options | undefined)?.[REQUEST];
      if (request?.isUnderWay === true) return (request.check(), makeRequest.call(this, options, ...rest));
      if (inScope()) return begin(this, options, rest);
      // The next page of a list is asked for with the options of the last.
      return makeRequest.call(
        this,
        request === undefined ? options : { ...(options as Options), [REQUEST]: undefined },
        ...rest,
      );
    };
  });

  patches.wrap(prototype, "buildRequest", (buildRequest) => {
    return function (this: Client, options, ...rest) {
      const built = buildRequest.call(this, options, ...rest);
      const request = options?.[REQUEST];
      if (request?.isUnderWay !== true) return built;
      const note = (result: Built): Built => (byInit.set(result.req, request), result);
      return "then" in built ? built.then(note) : note(built);
    };
  });

  patches.wrap(prototype, "fetchWithTimeout", (fetchWithTimeout) => {
    return function (this: Client, ...args) {
      const send = (): Promise<unknown> => fetchWithTimeout.apply(this, args);
      return byInit.get(args[1])?.attempt(send, args[3]) ?? send();
    };
  });

  patches.wrap(prototype, "retryRequest", (retryRequest) => {
    return function (this: Client, ...args) {
      const request = args[0]?.[REQUEST];
      const retry = (): Promise<unknown> => retryRequest.apply(this, args);
      if (request === undefined) return retry();
      // A body that broke off is retried after the call has given its response.
      return request.isUnderWay ? request.sleepAndRetry(retry) : request.run(() => request.sleepAndRetry(retry));
    };
  });
}

function patchBodies(prototype: Client, makeError: ErrorMaker, patches: Patches): void {
  const watching = (parse: Parse): Parse =>
    async function (this: unknown, ...parts) {
      const request = (parts.at(-1) as { options?: Options } | undefined)?.options?.[REQUEST];
      try {
        const result = await parse.apply(this, parts);
        if (request?.streamCall === undefined || !isStream(result)) return result;
        watchStream(result, request.streamCall, (cause) => (request.remember(), makeError(cause)));
        return result;
      } catch (error) {
        if (isStop(error)) request?.remember();
        throw error;
      }
    };
  // From openai 7 on the client parses a response. Before that, the promise of the call does.
  if (prototype.parseResponseWithTimeout !== undefined) {
    return patches.wrap(prototype, "parseResponseWithTimeout", (parse) => watching(parse!));
  }
  patches.wrap(prototype, "request", (request) => {
    return function (this: Client, ...args) {
      const promise = request.apply(this, args);
      if (promise.parseResponse !== undefined && inScope()) promise.parseResponse = watching(promise.parseResponse);
      return promise;
    };
  });
}

/** `helpers` are the methods that give a `HelperStream`, as "Resource.method". A version may lack some. */
export function patchClient(exports: unknown, prototype: Client, helpers: string[], patches: Patches): void {
  const Class = classOf(exports);
  const made = new WeakSet<object>();
  const makeError: ErrorMaker = (cause) => {
    const error = Object.assign(new Class.APIUserAbortError(), { cause, message: cause.message });
    made.add(error);
    return error;
  };
  if (typeof Class.APIUserAbortError !== "function") throw new TypeError("it has no APIUserAbortError");
  patchAttempts(prototype, makeError, patches);
  patchBodies(prototype, makeError, patches);
  for (const helper of helpers) {
    const path = helper.split(".");
    const method = path.pop()!;
    const resource = [...path, "prototype"].reduce<unknown>((owner, name) => Reflect.get(Object(owner), name), Class);
    const methods = resource as Record<string, (...args: unknown[]) => HelperStream> | undefined;
    if (typeof methods?.[method] !== "function") continue;
    patches.wrap(methods, method, (original) => {
      return function (this: unknown, ...args) {
        const stream = original.apply(this, args);
        if (inScope()) watchHelper(stream, (error) => made.has(error as object));
        return stream;
      };
    });
  }
}
