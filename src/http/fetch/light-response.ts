/**
 * Takes the place of the global `Response` while a server runs. Node's own makes a stream of every body, which costs
 * more than all the rest of a small request. This one keeps a string or bytes as they are, and makes one of Node's
 * only when something asks for the body, or when its arguments are unusual. So Node decides what is an error.
 */
import { isUint8Array } from "node:util/types";
import { otherRuntime } from "../../base/package-location.ts";
import { HEADER_NAME } from "../request-settings.ts";
import { copyBody, dropSpareBodies } from "./body-copies.ts";
import { CONNECTION_HEADER, headOf, plainHead, type ResponseHead } from "./response-head.ts";

type Body = ConstructorParameters<typeof Response>[0];
type Member = (this: unknown, ...args: unknown[]) => unknown;
export type FixedBody = string | Uint8Array | null;

export interface Unstreamed {
  readonly head: ResponseHead;
  readonly body: FixedBody;
}

const TEXT_TYPE = "text/plain;charset=UTF-8";
const PLAIN_VALUE = /^(?:[\x21-\x7e][\x20-\x7e]*)?(?<! )$/;
const PLAIN_REASON = /^[\x20-\x7e]*$/;
const MOST_KNOWN_NAMES = 256;
/** Names that have been checked, each with whether it is `Content-Type`. */
const knownNames = new Map<string, boolean>();

function learnName(name: string): boolean | undefined {
  if (!HEADER_NAME.test(name) || CONNECTION_HEADER.test(name)) return undefined;
  const isType = name.toLowerCase() === "content-type";
  if (knownNames.size < MOST_KNOWN_NAMES) knownNames.set(name, isType);
  return isType;
}

/** Names and values in turn, if all of them can be sent as they are. */
function plainHeaders(given: unknown, defaultType: string | undefined): string[] | undefined {
  const list: string[] = [];
  if (
    typeof given === "object" &&
    given !== null &&
    Object.getPrototypeOf(given) === Object.prototype &&
    !(Symbol.iterator in given)
  ) {
    for (const name of Object.keys(given)) list.push(name, (given as Record<string, string>)[name]!);
  } else if (given instanceof Headers) {
    for (const [name, value] of given) list.push(name, value);
  } else if (given !== undefined) return undefined;
  let type = defaultType;
  for (let i = 0; i < list.length; i += 2) {
    const isType = knownNames.get(list[i]!) ?? learnName(list[i]!);
    const value = list[i + 1];
    if (isType === undefined || typeof value !== "string" || !PLAIN_VALUE.test(value)) return undefined;
    if (isType) type = undefined;
  }
  if (type !== undefined) list.push("content-type", type);
  return list;
}

function isPlainStatus(status: number, hasBody: boolean): boolean {
  const forbidsBody = status === 204 || status === 205 || status === 304;
  return Number.isInteger(status) && status >= 200 && status <= 599 && !(hasBody && forbidsBody);
}

const isFixed = (body: unknown): body is FixedBody =>
  typeof body === "string" || body === null || (isUint8Array(body) && body.buffer instanceof ArrayBuffer);

/** What `Response.json` has the constructor use in place of `TEXT_TYPE`. */
let nextType: string | undefined;

function defineClass(Native: typeof globalThis.Response): {
  Light: typeof globalThis.Response;
  take: (response: object) => Unstreamed | undefined;
} {
  let take!: (response: object) => Unstreamed | undefined;

  class Response {
    #body: FixedBody = null;
    #status = 200;
    #statusText = "";
    /** Until `headers` is read. */
    #plainHeaders: string[] | undefined = undefined;
    #headers: Headers | undefined = undefined;
    /** Once there is one, it has the body. */
    #native: globalThis.Response | undefined = undefined;
    #sent = false;

    constructor(body: Body = null, init: ResponseInit | undefined = undefined) {
      const type = nextType ?? (typeof body === "string" ? TEXT_TYPE : undefined);
      nextType = undefined;
      const { headers, status = 200, statusText = "" } = init ?? {};
      const isPlainReason = statusText === "" || (typeof statusText === "string" && PLAIN_REASON.test(statusText));
      const isPlainInit = init === undefined || (typeof init === "object" && init !== null && isPlainReason);
      if (isFixed(body) && isPlainInit && isPlainStatus(status, body !== null)) {
        this.#status = status;
        this.#statusText = statusText;
        this.#body = typeof body === "string" || body === null ? body : copyBody(body);
        if ((this.#plainHeaders = plainHeaders(headers, type)) !== undefined) return;
        this.#headers = new Headers(headers);
        if (type !== undefined && !this.#headers.has("content-type")) this.#headers.set("content-type", type);
      } else {
        const native = (this.#native = new Native(body, init));
        ({ status: this.#status, statusText: this.#statusText, headers: this.#headers } = native);
      }
    }

    /** `fetch` still gives Node's own. */
    static [Symbol.hasInstance](value: unknown): boolean {
      return this === Response ? value instanceof Native : Function.prototype[Symbol.hasInstance].call(this, value);
    }

    static json(...args: [data: unknown, init?: ResponseInit]): unknown {
      const [data, init] = args;
      const { status = 200, statusText = "" } = init ?? {};
      const isPlain =
        init === undefined || (init?.constructor === Object && statusText === "" && isPlainStatus(status, true));
      const text = isPlain ? (JSON.stringify(data) as string | undefined) : undefined;
      if (text === undefined) return Native.json(...args);
      nextType = "application/json";
      return new Response(text, init);
    }

    #liveHeaders(): Headers {
      if (this.#headers !== undefined) return this.#headers;
      const [list, headers] = [this.#plainHeaders!, new Headers()];
      for (let i = 0; i < list.length; i += 2) headers.append(list[i]!, list[i + 1]!);
      this.#plainHeaders = undefined;
      return (this.#headers = headers);
    }

    #init(): ResponseInit {
      return { status: this.#status, statusText: this.#statusText, headers: this.#liveHeaders() };
    }

    #real(): globalThis.Response {
      const native = (this.#native ??= new Native(this.#sent ? "" : this.#body, this.#init()));
      if (this.#sent && !native.bodyUsed) void native.arrayBuffer();
      // `blob` and `formData` go by the type, which may have been changed since.
      const type = this.#liveHeaders().get("content-type");
      if (type === null) native.headers.delete("content-type");
      else native.headers.set("content-type", type);
      this.#body = null;
      return native;
    }

    #clone(): Response {
      const streamed = this.#native !== undefined || this.#sent;
      const copy = new Response(streamed ? this.#real().clone().body : this.#body, this.#init());
      if (!this.#liveHeaders().has("content-type")) copy.#liveHeaders().delete("content-type");
      return copy;
    }

    static {
      const cheap: Record<string, ((response: Response) => unknown) | undefined> = {
        status: (response) => response.#status,
        statusText: (response) => response.#statusText,
        ok: (response) => response.#status < 300,
        headers: (response) => response.#liveHeaders(),
        bodyUsed: (response) => response.#native?.bodyUsed ?? response.#sent,
        clone: (response) => response.#clone(),
        redirected: () => false,
        type: () => "default",
        url: () => "",
      };
      // Each member of Node's, also those of versions to come. They work on Node's own instances too.
      for (const name of Object.getOwnPropertyNames(Native.prototype)) {
        const descriptor = Object.getOwnPropertyDescriptor(Native.prototype, name)!;
        const kind = "get" in descriptor ? "get" : "value";
        const [original, own] = [Reflect.get(descriptor, kind) as Member, cheap[name]];
        if (name === "constructor" || typeof original !== "function") continue;
        const member: Member = function (...args) {
          if (typeof this !== "object" || this === null || !(#body in this)) return original.apply(this, args);
          return own === undefined ? original.apply(this.#real(), args) : own(this);
        };
        Object.defineProperty(member, "name", { value: original.name });
        Object.defineProperty(Response.prototype, name, { ...descriptor, [kind]: member });
      }

      take = (response) => {
        if (!(#body in response) || response.#native !== undefined || response.#sent) return undefined;
        // A subclass may have getters of its own.
        if (Object.getPrototypeOf(response) !== Response.prototype) return undefined;
        const list = response.#plainHeaders;
        const head =
          list === undefined
            ? headOf(response as unknown as globalThis.Response)
            : plainHead(response.#status, response.#statusText, list);
        const body = response.#body;
        response.#sent = body !== null;
        response.#body = null;
        return { head, body };
      };
    }
  }

  Object.setPrototypeOf(Response, Native);
  Object.setPrototypeOf(Response.prototype, Native.prototype);
  Object.defineProperty(Response, "name", { value: "Response" });
  return { Light: Response as unknown as typeof globalThis.Response, take };
}

let defined: (ReturnType<typeof defineClass> & { Native: unknown }) | undefined;
let users = 0;

/** Uses the body of `response` up, and gives it with the head, if it is one of these and has made no stream. */
export function takeUnstreamed(response: object): Unstreamed | undefined {
  return defined?.take(response);
}

/** Until the returned function is called. A `Response` that somebody else has replaced, or made read-only, stays. */
export function replaceResponse(): () => void {
  const current = globalThis.Response;
  const isNodes = otherRuntime === undefined && Object.getPrototypeOf(current) === Function.prototype;
  if (isNodes) defined ??= { ...defineClass(current), Native: current };
  if (current === defined?.Native) Reflect.set(globalThis, "Response", defined.Light);
  users++;
  return () => {
    if (--users > 0) return;
    dropSpareBodies();
    if (globalThis.Response === defined?.Light) Reflect.set(globalThis, "Response", defined.Native);
  };
}
