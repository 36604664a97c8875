/**
 * The global `fetch` reads its arguments before it returns. Ours is lazy, so it copies whatever could change meanwhile.
 *
 * A copy keeps the shape of its original, since a mock may look at it, and is not checked: that is left to `fetch`.
 */
import { isAnyArrayBuffer, isArrayBufferView, isDataView } from "node:util/types";

export type Input = Parameters<typeof globalThis.fetch>[0];

export interface FetchArguments {
  readonly input: Input;
  /** Has no `signal`. */
  readonly init: RequestInit;
  /** The caller's, from `init` or from the request. */
  readonly signal: AbortSignal | undefined;
  /** What must not be collected while `signal` matters: a `Request`'s signal stops following once that is gone. */
  readonly signalOwner: unknown;
}

type Members = Record<PropertyKey, unknown>;
type RequestClass = new (input: Input, init?: RequestInit) => Request;

const TEXT_MEMBERS = [
  ...["method", "referrer", "referrerPolicy", "mode", "credentials", "cache", "redirect"],
  ...["integrity", "duplex", "priority"],
];
const MEMBERS = [...TEXT_MEMBERS, "headers", "body", "keepalive", "signal", "window", "dispatcher"];

const isObject = (value: unknown): value is Members => typeof value === "object" && value !== null;

const isIterable = (value: unknown): value is Iterable<unknown> =>
  isObject(value) && typeof value[Symbol.iterator] === "function";

/** Unlike `instanceof`, it knows the classes of other implementations, and of other realms. */
const kindOf = (value: unknown): unknown => (isObject(value) ? value[Symbol.toStringTag] : undefined);

// eslint-disable-next-line @typescript-eslint/no-base-to-string -- it is what `fetch` does
const asText = (value: unknown): unknown => (isObject(value) ? String(value) : value);

/** The class that gives `value` its kind. A subclass's constructor may take other arguments. */
function baseClassOf<Class>(value: object): Class {
  let owner = value;
  while (!Object.hasOwn(owner, Symbol.toStringTag)) owner = Object.getPrototypeOf(owner) as object;
  return owner.constructor as Class;
}

/** As a spread, but with the members that are inherited or hidden too, as those of a `Request` are. */
function membersOf(init: object): Members {
  const members: Members = { ...init };
  const names = [...MEMBERS];
  for (const name in init) names.push(name);
  for (const name of names) {
    const value: unknown = Object.hasOwn(members, name) ? undefined : Reflect.get(init, name);
    if (value !== undefined) members[name] = value;
  }
  return members;
}

/** A copy of `init` with one member replaced. If `init` cannot be read it is given back, for `fetch` to reject. */
export function withMember(init: RequestInit | null | undefined, name: string, value: unknown): RequestInit {
  try {
    return { ...membersOf(init ?? {}), [name]: value };
  } catch {
    return init!;
  }
}

function copyHeaders(headers: unknown): unknown {
  if (!isObject(headers)) return headers;
  if (kindOf(headers) === "Headers") return new (baseClassOf<typeof Headers>(headers))(headers as unknown as Headers);
  if (isIterable(headers)) return Array.from(headers, (pair) => (isIterable(pair) ? Array.from(pair, asText) : pair));
  const copy = {};
  // Some versions of Node send the hidden ones too.
  for (const name of Reflect.ownKeys(headers)) {
    const enumerable = Object.prototype.propertyIsEnumerable.call(headers, name);
    Object.defineProperty(copy, name, { value: asText(headers[name]), enumerable, writable: true, configurable: true });
  }
  return copy;
}

/** A part of a resizable buffer is resizable too, since some versions of Node refuse those. */
function sliceOf(buffer: ArrayBufferLike, offset: number, length: number): ArrayBufferLike {
  if (Reflect.get(buffer, "resizable") !== true) return buffer.slice(offset, offset + length);
  const part = Reflect.construct(ArrayBuffer, [length, { maxByteLength: length }]) as ArrayBuffer;
  new Uint8Array(part).set(new Uint8Array(buffer, offset, length));
  return part;
}

function copyBytes(bytes: ArrayBufferLike | ArrayBufferView): unknown {
  const buffer = isAnyArrayBuffer(bytes) ? bytes : bytes.buffer;
  if (buffer.byteLength === 0) return bytes; // It may be detached.
  if (isAnyArrayBuffer(bytes)) return sliceOf(buffer, 0, buffer.byteLength);
  const part = sliceOf(buffer, bytes.byteOffset, bytes.byteLength);
  if (Buffer.isBuffer(bytes)) return Buffer.from(part);
  if (isDataView(bytes)) return new DataView(part);
  return new (Reflect.get(globalThis, kindOf(bytes) as string) as typeof Uint8Array)(part as ArrayBuffer);
}

function copyForm(form: FormData): FormData {
  const copy = new (baseClassOf<typeof FormData>(form))();
  for (const [name, value] of form) copy.append(name, value);
  return copy;
}

/** A Blob cannot change, and a stream is read only as it is sent. */
function isReadLater(body: Members): boolean {
  return [Symbol.asyncIterator, "getReader", "pipe", "stream", "arrayBuffer"].some(
    (name) => typeof body[name] === "function",
  );
}

function copyBody(body: unknown): unknown {
  if (isAnyArrayBuffer(body) || isArrayBufferView(body)) return copyBytes(body);
  if (kindOf(body) === "FormData") return copyForm(body as FormData);
  if (kindOf(body) === "URLSearchParams") return new URLSearchParams(body as URLSearchParams);
  return isObject(body) && isReadLater(body) ? body : asText(body);
}

function copyAddress(input: unknown): unknown {
  // Some polyfill's request, which only its own `fetch` can read.
  if (!isObject(input) || typeof input.url === "string") return input;
  const text = asText(input) as string;
  return input instanceof URL && text === input.href ? new URL(text) : text;
}

/** Which polyfills count as signals depends on the version of Node, so it is asked. */
function checked(signal: unknown): AbortSignal | undefined {
  if (signal != null && !(signal instanceof AbortSignal)) new Request("data:,", { signal: signal as AbortSignal });
  return (signal ?? undefined) as AbortSignal | undefined;
}

/** Makes the request that `fetch` would make at once, which takes the body from the caller's. */
function takeRequest(request: Request, members: Members, given: unknown): FetchArguments {
  const { signal } = members;
  const callers = signal === undefined ? request.signal : checked(signal);
  const input = new (baseClassOf<RequestClass>(request))(
    request,
    signal === undefined ? members : { ...members, signal: null },
  );
  const init: Members = { ...members };
  // Given again, these would replace the copy's, whose headers have the boundary of its own form.
  for (const name of ["signal", "headers", "body"]) delete init[name];
  // Any member, such as the signal that is about to be added, would reset these two.
  const { referrer, referrerPolicy } = input;
  if (referrer !== "about:client" || referrerPolicy !== "") Object.assign(init, { referrer, referrerPolicy });
  return { input, init, signal: callers, signalOwner: [request, given] };
}

/** Throws what `fetch` would reject with, if the arguments cannot even be read. */
export function takeArguments(input: Input, given: RequestInit | null | undefined): FetchArguments {
  if (given != null && Object(given) !== given) new Request("data:,", given);
  const isRequest = kindOf(input) === "Request";
  const address = isRequest ? input : (copyAddress(input) as Input);
  const members = given == null ? {} : membersOf(given);
  for (const name of TEXT_MEMBERS) if (isObject(members[name])) members[name] = asText(members[name]);
  if (isRequest) return takeRequest(input as Request, members, given);
  const { signal = (input as Partial<Request> | undefined)?.signal, ...init } = members;
  if (init.headers !== undefined) init.headers = copyHeaders(init.headers);
  if (init.body !== undefined) init.body = copyBody(init.body);
  return {
    input: address,
    init,
    signal: checked(signal),
    signalOwner: kindOf(given) === "Request" ? given : undefined,
  };
}
