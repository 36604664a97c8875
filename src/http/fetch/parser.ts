/**
 * Node's own llhttp, which Node does not document. All reliance on it is in this file. `findParser` tries it out, and
 * where that fails, `serveFetch` runs on `node:http`.
 */
import http from "node:http";
import { otherRuntime } from "../../base/package-location.ts";

interface Binding {
  [callback: number]: (...args: never[]) => unknown;
  initialize(kind: number, resource: object, maxHeaderSize: number, leniency: number): void;
  /** Gives the number of bytes that it took. */
  execute(bytes: Uint8Array): number | NodeJS.ErrnoException;
  finish(): unknown;
  close(): void;
}

type BindingClass = (new () => Binding) &
  Record<
    "REQUEST" | "kOnMessageBegin" | "kOnHeaders" | "kOnHeadersComplete" | "kOnBody" | "kOnMessageComplete",
    number
  >;

export interface Llhttp {
  readonly Binding: BindingClass;
  /** By llhttp's number for each. */
  readonly methods: string[];
}

export interface RequestHead {
  readonly method: string;
  readonly target: string;
  /** Names and values in turn, as they were sent. */
  readonly headers: string[];
  /** Anything else is taken for HTTP/1.0. */
  readonly isHttp11: boolean;
  readonly keepAlive: boolean;
  readonly asksForUpgrade: boolean;
}

/** It is called from inside llhttp, so it must not throw, parse, or run the program's code. */
export interface ParserOwner {
  requestBegan(): void;
  /** Gives true if the bytes that follow are not to be parsed. */
  headParsed(head: RequestHead): boolean;
  /** The chunk has its memory to itself. */
  bodyParsed(chunk: Uint8Array): void;
  requestParsed(): void;
}

const STRICT = 0;
const [GO_ON, STOP_AFTER_HEAD] = [0, 2];
const STATUS_OF_ERROR: Record<string, number> = {
  HPE_HEADER_OVERFLOW: 431,
  HPE_CHUNK_EXTENSIONS_OVERFLOW: 413,
  ERR_HTTP_REQUEST_TIMEOUT: 408,
};

/** The status that Node gives a client whose input has failed with `error`. */
export function statusOfError({ code = "" }: NodeJS.ErrnoException): number {
  return STATUS_OF_ERROR[code] ?? 400;
}

export class RequestParser {
  /** Once the input has proved bad, the status that Node gives for that. */
  failure: number | undefined = undefined;
  readonly #binding: Binding;
  /** Long heads, and trailers, come in parts. */
  #headers: string[] | undefined = undefined;
  #target = "";

  /** A `maxHeaderSize` of 0 is the process's own limit. */
  constructor({ Binding, methods }: Llhttp, maxHeaderSize: number, owner: ParserOwner) {
    const binding = (this.#binding = new Binding());
    binding[Binding.kOnMessageBegin] = () => owner.requestBegan();
    binding[Binding.kOnHeaders] = (headers: string[], target: string) => {
      (this.#headers ??= []).push(...headers);
      this.#target += target;
    };
    binding[Binding.kOnHeadersComplete] = (
      major: number,
      minor: number,
      headers: string[] | undefined,
      method: number,
      target: string | undefined,
      _status: unknown,
      _reason: unknown,
      asksForUpgrade: boolean,
      keepAlive: boolean,
    ) => {
      const stops = owner.headParsed({
        method: methods[method] ?? String(method),
        target: target ?? this.#target,
        headers: headers ?? this.#headers ?? [],
        isHttp11: major === 1 && minor === 1,
        keepAlive,
        asksForUpgrade,
      });
      this.#forgetParts();
      return stops ? STOP_AFTER_HEAD : GO_ON;
    };
    binding[Binding.kOnBody] = ({ buffer, byteOffset, length }: Buffer) => {
      const view = new Uint8Array(buffer, byteOffset, length);
      owner.bodyParsed(length === buffer.byteLength ? view : view.slice());
    };
    binding[Binding.kOnMessageComplete] = () => {
      this.#forgetParts();
      owner.requestParsed();
    };
    binding.initialize(Binding.REQUEST, {}, maxHeaderSize, STRICT);
  }

  /** Gives the number of bytes that it took. It stops early after a request that asks for an upgrade. */
  parse(bytes: Uint8Array): number {
    const result = this.#binding.execute(bytes);
    if (typeof result === "number") return result;
    this.failure = statusOfError(result);
    return bytes.length;
  }

  /** Whether the input, which has ended, did so between two requests. */
  endsCleanly(): boolean {
    return this.#binding.finish() === undefined;
  }

  /** It must not be used afterwards. */
  close(): void {
    this.#binding.close();
  }

  #forgetParts(): void {
    this.#headers = undefined;
    this.#target = "";
  }
}

/** What the parser makes of `text`, as one line. */
function describe(llhttp: Llhttp, text: string): string {
  const events: unknown[] = [];
  const parser = new RequestParser(llhttp, 0, {
    requestBegan: () => events.push("begin"),
    headParsed: (head) => (events.push(Object.values(head).join(" ")), head.asksForUpgrade),
    bodyParsed: (chunk) => events.push(Buffer.from(chunk).toString()),
    requestParsed: () => events.push("end"),
  });
  const left = text.length - parser.parse(new Uint8Array(Buffer.from(text)));
  parser.close();
  return [...events, left, parser.failure].join(" ").trim();
}

/** Node has a table of these too, whose name and contents differ between its versions. */
function learnMethods(Binding: BindingClass): string[] {
  const methods: string[] = [];
  for (const name of http.METHODS)
    methods[Number(describe({ Binding, methods: [] }, `${name} / HTTP/1.1\r\n\r\n`).split(" ")[1])] = name;
  return methods;
}

const MANY_HEADERS = 40;
const TRIALS = {
  "PUT /a HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi": "begin PUT /a Content-Length,2 true true false hi end 0",
  [`GET /b HTTP/1.0\r\n${"a: b\r\n".repeat(MANY_HEADERS)}\r\n`]: `begin GET /b ${"a,b,".repeat(MANY_HEADERS - 1)}a,b false false false end 0`,
  "GET /c HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\nrest":
    "begin GET /c Connection,upgrade,Upgrade,x true true true end 4",
  "GET / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n": "begin 0 400",
};

const tried = new WeakMap<BindingClass, Llhttp | undefined>();

function tryOut(Binding: BindingClass): Llhttp | undefined {
  const llhttp = { Binding, methods: learnMethods(Binding) };
  return Object.entries(TRIALS).every(([text, expected]) => describe(llhttp, text) === expected) ? llhttp : undefined;
}

export function findParser(): Llhttp | undefined {
  if (otherRuntime !== undefined) return undefined;
  try {
    // eslint-disable-next-line no-restricted-properties -- an import would fail where the module is missing
    const Binding = (process.getBuiltinModule("_http_common") as { HTTPParser: BindingClass }).HTTPParser;
    if (!tried.has(Binding)) tried.set(Binding, tryOut(Binding));
    return tried.get(Binding);
  } catch {
    return undefined;
  }
}
