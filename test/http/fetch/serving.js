// Servers under serveFetch, on each of its engines, and a client that sends exact bytes and reads them strictly.
import assert from "node:assert/strict";
import { connect } from "node:net";
import { describe } from "node:test";
import { connect as connectTls } from "node:tls";
import { createTask, Event, serveFetch, timeout, wait } from "asyncio-ts";
import { onDrivers } from "../../support/harness.js";
import { LOOPBACK } from "../../support/net.js";

export { began, get, post, taskNamed } from "../serving.js";

export const message = (line, headers = [], body = "") => [line, ...headers, "", body].join("\r\n");
export const chunk = (text) => `${text.length.toString(16)}\r\n${text}\r\n`;
export const chunkedPost = (path) => message(`POST ${path} HTTP/1.1`, ["Host: test", "Transfer-Encoding: chunked"]);
export const pathOf = (request) => new URL(request.url).pathname;
export const tellPath = (request) => new Response(pathOf(request));
export const aborted = (signal) => new Promise((resolve) => signal.addEventListener("abort", resolve));

/** A promise that the library knows nothing of. */
export function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

/** A stream that the test feeds. `cancelled` settles once its reader has given up. */
export function feed() {
  const cancelled = gate();
  let controller;
  const stream = new ReadableStream({ start: (given) => void (controller = given), cancel: cancelled.open });
  const write = (text) => controller.enqueue(Buffer.from(text));
  return { stream, cancelled, write, end: () => controller.close(), fail: (error) => controller.error(error) };
}

export function streamOf(...parts) {
  return ReadableStream.from(parts.map((part) => (typeof part === "string" ? Buffer.from(part) : part)));
}

export function randomSource(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  const below = (limit) => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) >>> 8) % limit;
  const pick = (items) => items[below(items.length)];
  return { below, pick, some: (most, make) => Array.from({ length: below(most + 1) }, make) };
}

export const seeds = (usual, full) => Array.from({ length: process.env.TEST_FULL ? full : usual }, (_, i) => i + 1);

function chunkedBodyAt(text, from) {
  for (let body = "", at = from; ;) {
    const lineEnd = text.indexOf("\r\n", at);
    if (lineEnd < 0) return undefined;
    assert.match(text.slice(at, lineEnd), /^[\da-f]+$/i);
    const size = Number.parseInt(text.slice(at, lineEnd), 16);
    at = lineEnd + size + 4;
    if (at > text.length) return undefined;
    assert.equal(text.slice(at - 2, at), "\r\n");
    if (size === 0) return { body, end: at };
    body += text.slice(lineEnd + 2, at - 2);
  }
}

/** The response that `text` begins with, if all of it is there. A header that came twice has its values on two lines. */
function firstResponse(text, { toHead, ended }) {
  const start = text.indexOf("\r\n\r\n") + 4;
  if (start < 4) return undefined;
  const [first, ...lines] = text.slice(0, start - 4).split("\r\n");
  const [, code, reason] = /^HTTP\/1\.1 (\d{3}) (.*)$/.exec(first) ?? assert.fail(`a bad status line: ${first}`);
  const headers = {};
  for (const line of lines) {
    const [, given, value] = /^([^\s:]+): (.*)$/.exec(line) ?? assert.fail(`a bad header: ${line}`);
    const name = given.toLowerCase();
    headers[name] = Object.hasOwn(headers, name) ? `${headers[name]}\n${value}` : value;
  }
  const head = { status: Number(code), reason, headers };
  assert.ok(!("content-length" in headers && "transfer-encoding" in headers), "a response is framed in two ways");
  if (toHead || [100, 101, 204, 304].includes(head.status)) return { ...head, body: "", end: start };
  if ("transfer-encoding" in headers) {
    const rest = chunkedBodyAt(text, start);
    return rest && { ...head, ...rest };
  }
  const end = "content-length" in headers ? start + Number(headers["content-length"]) : ended ? text.length : Infinity;
  return end > text.length ? undefined : { ...head, body: text.slice(start, end), end };
}

export class Client {
  text = "";
  /** The indexes of the final responses that answer HEAD. */
  toHead = new Set();
  #responses = [];
  #rest = "";
  #changed = new Event();

  constructor(socket) {
    this.socket = socket.setEncoding("latin1").setNoDelay(true);
    socket.on("data", (text) => ((this.text += text), (this.#rest += text), this.#changed.set()));
    socket.on("error", (error) => (this.error = error.code)).on("close", () => this.#changed.set());
  }
  send(...texts) {
    if (texts.length > 0) this.socket.write(texts.join(""), "latin1");
    return this;
  }
  /** The whole responses so far, without any `100 Continue`. */
  get responses() {
    for (;;) {
      const state = { toHead: this.toHead.has(this.#responses.length), ended: this.socket.closed };
      const { end, ...response } = firstResponse(this.#rest, state) ?? {};
      if (end === undefined) return this.#responses;
      this.#rest = this.#rest.slice(end);
      if (response.status !== 100) this.#responses.push(response);
    }
  }
  /** What has come after the last whole response. */
  get rest() {
    return this.responses && this.#rest;
  }
  /** Each response as its status and body. */
  get answers() {
    return this.responses.map(({ status, body }) => `${status} ${body}`.trim());
  }
  async until(condition) {
    await timeout(Number(process.env.TEST_TIMEOUT ?? 60) / 2, async () => {
      while (!condition() && !this.socket.closed) await (this.#changed.clear(), this.#changed.wait());
    });
  }
  /** Gives `answers` once there are so many, or the connection has closed. */
  async answered(count = 1) {
    await this.until(() => this.responses.length >= count);
    return this.answers;
  }
  /** Sends one more request, and gives its response. */
  async ask(text) {
    const index = this.responses.length;
    if (text.startsWith("HEAD ")) this.toHead.add(index);
    await this.send(text).answered(index + 1);
    return this.responses[index];
  }
  async received(text) {
    await this.until(() => this.text.includes(text));
    assert.ok(this.text.includes(text), `the connection closed before ${text} came`);
  }
  /** Gives `answers` once the connection has closed. */
  async closed() {
    await this.until(() => false);
    return this.answers;
  }
}

/** Calls `body` with a way to connect to `address`, and closes those connections afterwards. */
export async function withClients(address, body) {
  const place = typeof address === "string" ? { path: address } : { host: LOOPBACK.host, port: address.port };
  const sockets = new Set();
  const adopt = (socket) => new Client((sockets.add(socket), socket.on("close", () => sockets.delete(socket))));
  const dial = (...texts) => adopt(connect(place)).send(...texts);
  const dialTls = (options) => adopt(connectTls({ ...place, ...options }));
  try {
    return await body({ address, port: place.port, url: `http://${place.host}:${place.port}`, dial, dialTls });
  } finally {
    for (const socket of sockets) socket.destroy();
  }
}

/** Calls `body` while serveFetch runs. `stop()` cancels that and waits for it. No limit comes unless it is asked for. */
export async function underServeFetch(handler, options, body, whenListening) {
  const listening = gate();
  const place = "path" in options ? {} : LOOPBACK;
  const usual = { ...place, grace: "1h", keepAliveTimeout: "1h", onListen: listening.open };
  const task = createTask(serveFetch(handler, { ...usual, ...options }));
  const stop = async () => void (task.cancel(), await wait([task]));
  task.addDoneCallback(() => listening.open());
  const address = (await listening) ?? task.result();
  whenListening?.();
  const result = await withClients(address, (tools) => body({ ...tools, task, stop }));
  await stop();
  assert.ok(task.cancelled());
  return result;
}

/** As `underServeFetch`, with `HTTPParser` in place of Node's while the server starts. */
export function withParser(HTTPParser) {
  return async (handler, options, body) => {
    const common = process.getBuiltinModule("_http_common");
    const nodes = common.HTTPParser;
    const restore = () => void (common.HTTPParser = nodes);
    common.HTTPParser = HTTPParser;
    try {
      return await underServeFetch(handler, options, body, restore);
    } finally {
      restore();
    }
  };
}

export const overNodeHttp = withParser(undefined);

/** Calls `define(it, serve, isOwn)` for the library's own connections on each of `drivers`, and for node:http. */
export function onEngines(define, drivers = ["node", "uring"]) {
  describe("own parser", () => onDrivers(drivers, (it) => define(it, underServeFetch, true)));
  describe("node:http", () => onDrivers(["node"], (it) => define(it, overNodeHttp, false)));
}
