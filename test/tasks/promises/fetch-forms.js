// Ways to call `fetch` and to read what it gives. Each gives what a program would see, to be compared between two.
import { Readable, Writable } from "node:stream";
import * as consumers from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { collectGarbage } from "../../support/harness.js";

const bytes = (text) => new TextEncoder().encode(text);
const post = (body, more) => ({ method: "POST", body, ...more });
const chunks = async function* () {
  yield bytes("one");
  yield bytes("two");
};

function form() {
  const data = new FormData();
  data.append("field", "value");
  data.append("file", new Blob(["content"], { type: "text/x-mine" }), "name.txt");
  return data;
}

function changingText(text) {
  const object = { text, toString: () => object.text };
  return object;
}

/** Records that it was asked, and sends nothing. */
const dispatcher = {
  dispatch({ method, path }) {
    throw new Error(`own dispatcher: ${method} ${path}`);
  },
};

/** Each gives the arguments, and perhaps a function that changes them once the call has been made. */
export const INPUTS = {
  "a string": (url) => [[`${url}/echo?a=b#c`]],
  "a URL": (url, object = new URL(`${url}/echo?page=1`)) => [[object], () => (object.search = "page=2")],
  "an object with toString": (url, object = changingText(`${url}/echo`)) => [[object], () => (object.text = "late")],
  "a URL with its own toString": (url) => [[Object.assign(new URL(url), { toString: () => `${url}/echo` })]],
  "a data URL": () => [["data:text/x-mine,here"]],
  "a relative URL": () => [["/echo"]],
  "a URL with credentials": (url) => [[url.replace("//", "//user:word@")]],
  "an unknown scheme": () => [["mine://echo"]],
  nothing: () => [[]],
  null: () => [[null]],
  "a symbol": () => [[Symbol("address")]],
  "an object whose toString throws": () => [[{ toString: () => JSON.parse("{") }]],
  "a Request": (url, request = new Request(`${url}/echo`, { headers: { "X-Mark": "early" } })) => [
    [request],
    () => request.headers.set("x-mark", "late"),
  ],
  "a frozen Request": (url) => [[Object.freeze(new Request(`${url}/echo`))]],
  "a subclass of Request": (url) => {
    class Mine extends Request {
      constructor() {
        super(`${url}/echo`, post("mine"));
      }
    }
    return [[new Mine()]];
  },
  "a Request with a body": (url, request = new Request(`${url}/echo`, post("text"))) => [
    [request],
    () => request.bodyUsed,
  ],
  "a Request with a form": (url) => [[new Request(`${url}/echo`, post(form()))]],
  "a Request with a stream": (url) => [[new Request(`${url}/echo`, post(chunks(), { duplex: "half" }))]],
  "a Request that is redirected": (url) => [[new Request(`${url}/307`, post("again"))]],
  "a Request that was used": (url, request = new Request(`${url}/echo`, post("text"))) => (request.text(), [[request]]),
  "a Request with a referrer": (url) => [
    [new Request(`${url}/echo`, { referrer: `${url}/from/here`, referrerPolicy: "origin" })],
  ],
  "a Request with no referrer": (url) => [[new Request(`${url}/echo`, { referrer: "" })]],
  "a Request with a dispatcher": (url) => [[new Request(`${url}/echo`, { dispatcher })]],
  "a Request that follows no redirect": (url) => [[new Request(`${url}/307`, { redirect: "manual" })]],
};

/** Each gives the options, and perhaps a function that changes them. They are tried with a string and with a Request. */
export const OPTIONS = {
  none: () => [undefined],
  null: () => [null],
  empty: () => [{}],
  "a number": () => [5],
  "a string": () => ["POST"],
  "a function": () => [Object.assign(() => {}, { method: "PUT" })],
  "members that are undefined": () => [{ method: undefined, headers: undefined, body: undefined, signal: undefined }],
  "members that are null": () => [{ body: null, signal: null, window: null }],
  "members that change": (init = post("early")) => [init, () => Object.assign(init, { method: "PUT", body: "late" })],
  "a method that changes": (method = changingText("PUT")) => [{ method }, () => (method.text = "DELETE")],
  frozen: () => [Object.freeze({ method: "PUT", signal: new AbortController().signal })],
  "a frozen instance": () => {
    class Options {
      method = "PUT";
      signal = new AbortController().signal;
      dispatcher = undefined;
    }
    return [Object.freeze(new Options())];
  },
  "an instance with getters": () => {
    class Options {
      #method = "PUT";
      get method() {
        return this.#method;
      }
    }
    return [new Options()];
  },
  "no prototype": () => [Object.freeze(Object.assign(Object.create(null), { method: "PUT", signal: null }))],
  inherited: () => [Object.create(post("inherited"))],
  "a Proxy": () => [new Proxy({}, { get: (_, name) => (name === "method" ? "PUT" : undefined) })],
  hidden: () => [Object.defineProperty({}, "method", { value: "PUT" })],
  "a getter that throws": () => [
    Object.defineProperty({}, "headers", { get: () => JSON.parse("{"), enumerable: true }),
  ],
  "a Request": (init = new Request("data:,", { method: "PUT", headers: { "x-mark": "early" } })) => [
    init,
    () => init.headers.set("x-mark", "late"),
  ],
  "a Request with a body": () => [new Request("data:,", post("text"))],
  "an unknown member": () => [{ next: { revalidate: 1 } }],
  "a dispatcher": () => [{ dispatcher }],
  HEAD: () => [{ method: "HEAD" }],
  "a forbidden method": () => [{ method: "TRACE" }],
  "a body on a GET": () => [{ method: "GET", body: "text" }],
  "a wrong mode": () => [{ mode: "navigate" }],
  "a wrong window": () => [{ window: {} }],
  "cache, credentials and priority": () => [{ cache: "no-store", credentials: "omit", priority: "low" }],
  keepalive: () => [post("text", { keepalive: true })],
  "a wrong integrity": () => [{ integrity: "sha256-AAAA" }],
  "a referrer": (referrer = new URL("http://127.0.0.1/early")) => [
    { referrer, referrerPolicy: "unsafe-url" },
    () => (referrer.pathname = "/late"),
  ],

  "headers in an object": (headers = { "X-Mark": "early", "x-number": 1 }) => [
    { headers },
    () => (headers["X-Mark"] = "late"),
  ],
  "a header that is a list": (list = ["a", "b"]) => [{ headers: { "x-mark": list } }, () => list.push("late")],
  "a header named __proto__": () => [{ headers: JSON.parse('{ "__proto__": "value" }') }],
  "hidden and inherited headers": () => [{ headers: Object.create({ "x-far": "1" }, { "x-hidden": { value: "2" } }) }],
  "a header named by a symbol": () => [{ headers: { [Symbol("name")]: "value" } }],
  "headers in pairs": (pair = ["X-Mark", "early"]) => [{ headers: [pair, ["x-mark", "2"]] }, () => (pair[1] = "late")],
  "headers in a Map": (headers = new Map([["x-mark", "early"]])) => [{ headers }, () => headers.clear()],
  "headers from a generator": () => [{ headers: [["x-mark", "once"]].values() }],
  Headers: (headers = new Headers({ "X-Mark": "early", cookie: "a=1" })) => [
    { headers },
    () => headers.append("cookie", "late"),
  ],
  "a pair that is too short": () => [{ headers: [["x-mark"]] }],
  "a wrong header": () => [{ headers: { "x mark": "value" } }],
  "headers that are null": () => [{ headers: null }],

  "a number as the body": () => [post(5)],
  "an object as the body": (body = changingText("early")) => [post(body), () => (body.text = "late")],
  "a list as the body": (body = [1, 2]) => [post(body), () => body.push(3)],
  "a Buffer": (body = Buffer.from("early")) => [post(body), () => body.fill("x")],
  "an ArrayBuffer": (body = bytes("early")) => [post(body.buffer), () => body.fill(120)],
  "part of a typed array": (body = new Uint16Array([97, 98, 99])) => [post(body.subarray(1, 2)), () => body.fill(120)],
  "a DataView": (body = bytes("early")) => [post(new DataView(body.buffer, 1, 3)), () => body.fill(120)],
  "a buffer that is then transferred": (body = bytes("early")) => [
    post(body),
    () => void structuredClone(body, { transfer: [body.buffer] }),
  ],
  "a buffer that was transferred": (body = bytes("gone")) => (
    structuredClone(body, { transfer: [body.buffer] }),
    [post(body)]
  ),
  "a shared buffer": (body = new Uint8Array(new SharedArrayBuffer(2)).fill(97)) => [
    post(body),
    () => void body.fill(120),
  ],
  "a resizable buffer": (body = new Uint8Array(new ArrayBuffer(2, { maxByteLength: 4 })).fill(97)) => [
    post(body),
    () => void body.fill(120),
  ],
  "a Blob": () => [post(new Blob(["blob"], { type: "text/x-mine" }))],
  URLSearchParams: (body = new URLSearchParams("a=early")) => [post(body), () => body.set("a", "late")],
  FormData: (body = form()) => [post(body), () => body.set("field", "late")],
  "a web stream": () => [post(ReadableStream.from(chunks()), { duplex: "half" })],
  "a Node stream": () => [post(Readable.from(chunks()), { duplex: "half" })],
  "an async generator": () => [post(chunks(), { duplex: "half" })],
  "a stream with no duplex": () => [post(ReadableStream.from(chunks()))],
  "a locked stream": (body = ReadableStream.from(chunks())) => (body.getReader(), [post(body, { duplex: "half" })]),

  "an aborted signal": () => [{ signal: AbortSignal.abort() }],
  "a controller as the signal": () => [{ signal: new AbortController() }],
  "a string as the signal": () => [{ signal: "signal" }],
};

function polyfill() {
  const signal = Object.assign(new EventTarget(), { aborted: false });
  const abort = (reason) => Object.assign(signal, { aborted: true, reason }).dispatchEvent(new Event("abort"));
  return { signal, abort };
}

/** Each gives the arguments for `url`, with a signal that follows `controller`. */
export const SIGNALS = {
  "in the options": (url, { signal }) => [url, { signal }],
  "in frozen options": (url, { signal }) => [url, Object.freeze(Object.create({}, { signal: { value: signal } }))],
  "of AbortSignal.any": (url, { signal }) => [url, { signal: AbortSignal.any([signal]) }],
  "of a Request": (url, { signal }) => [new Request(url, { signal })],
  "of a Request with options": (url, { signal }) => [new Request(url, { signal }), { method: "PUT" }],
  "of a Request that is the options": (url, { signal }) => [url, new Request(url, { signal })],
  "in place of a Request's": (url, { signal }) => [new Request(url, { signal: AbortSignal.abort() }), { signal }],
  "of a polyfill": (url, controller) => {
    const { signal, abort } = polyfill();
    controller.abort = abort;
    return [url, { signal }];
  },
};

/** Each is given `call(path)`, `abort()`, and a function that waits until the server has a request. */
export const ABORTS = {
  "before the call": (call, abort) => (abort(), call("/never")),
  "just after the call": (call, abort, _, response = call("/never")) => (abort(), response),
  async "before the response"(call, abort, arrived) {
    const response = Promise.resolve(call("/never"));
    await Promise.race([response, arrived()]);
    abort();
    return await response;
  },
  async "during a read"(call, abort) {
    const reading = (await call("/endless")).text();
    abort();
    return await reading;
  },
  async "before a read"(call, abort) {
    const response = await call("/endless");
    abort();
    return await response.body.getReader().read();
  },
  async "after the last read"(call, abort) {
    const text = await (await call("/text")).text();
    abort();
    return text;
  },
};

const joined = async (items) => {
  let text = "";
  for await (const item of items) text += typeof item === "string" ? item : Buffer.from(item).toString();
  return text;
};

async function* readerItems(read) {
  for (let step = await read(); !step.done; step = await read()) yield step.value;
}

async function written(pipe) {
  const items = [];
  await pipe((item) => void items.push(item));
  return await joined(items);
}

/** Ways to read a whole body. One that this Node lacks fails in the same way on both sides. */
export const READS = {
  text: (response) => response.text(),
  json: (response) => response.json(),
  arrayBuffer: (response) => response.arrayBuffer(),
  bytes: (response) => response.bytes(),
  blob: (response) => response.blob().then(async (blob) => [blob.type, await blob.text()]),
  formData: async (response) => [...(await response.formData())],
  textStream: (response) => joined(response.textStream()),
  "a clone": (response) => response.clone().text(),
  "a clone's body": (response) => joined(response.clone().body),
  "for await": (response) => joined(response.body),
  values: (response) => joined(response.body.values({ preventCancel: true })),
  "a reader": ({ body }, reader = body.getReader()) => joined(readerItems(() => reader.read())),
  "a reader with its own buffer": ({ body }, reader = body.getReader({ mode: "byob" })) =>
    joined(readerItems(() => reader.read(new Uint8Array(3)))),
  pipeTo: (response) => written((write) => response.body.pipeTo(new WritableStream({ write }))),
  pipeThrough: (response) => joined(response.body.pipeThrough(new TextDecoderStream())),
  tee: (response) => Promise.all(response.body.tee().map(joined)),
  "ReadableStream.from": (response) => joined(ReadableStream.from(response.body)),
  "Readable.from": (response) => joined(Readable.from(response.body)),
  "Readable.fromWeb": (response) => joined(Readable.fromWeb(response.body)),
  pipeline: (response) =>
    written((write) => pipeline(response.body, new Writable({ write: (item, _, done) => done(write(item)) }))),
  "stream/consumers": (response) => consumers.text(response.body),
  "another Response": (response) => new Response(response.body).text(),
  "a reader made by its constructor": ({ body }, reader = new ReadableStreamDefaultReader(body)) =>
    joined(readerItems(() => reader.read())),
  "the prototype's method": (response) => Response.prototype.text.call(response),
};

/** Uses of a body that do not read all of it. */
export const OTHER_USES = {
  "two reads": async (response) => [await response.text(), await response.text()],
  "a read of a locked body": (response) => (response.body.getReader(), response.text()),
  "two readers": ({ body }) => [body.getReader(), body.getReader()],
  "a clone after a read": (response) => response.text().then(() => response.clone()),
  cancel: async (response) => [await response.body.cancel(), response.bodyUsed],
  "a reader that cancels": async ({ body }, reader = body.getReader()) => [await reader.cancel(), await reader.read()],
  "a reader that lets go": async (response, reader = response.body.getReader()) => {
    reader.releaseLock();
    await nodeSleep(1);
    return [await reader.closed.catch((error) => error.code), await response.text()];
  },
  "a read after letting go": ({ body }, reader = body.getReader()) => (reader.releaseLock(), reader.read()),
  "a loop that breaks": async (response) => {
    for await (const chunk of response.body) if (chunk) break;
    return [response.body.locked, response.bodyUsed];
  },
  "a wrong destination": (response) => response.body.pipeTo({}),
  "a pipe with an aborted signal": ({ body }) => body.pipeTo(new WritableStream(), { signal: AbortSignal.abort() }),
  "a read after a collection": async (response) => (await collectGarbage(), await response.text()),
  "a look at the objects": (response) => [
    [response, response.body].map((object) => [Object.keys(object), object.constructor.name]),
    [response.body === response.body, "textStream" in response, response.text.name, response.text.length],
    response.text().constructor === Promise,
  ],
};
