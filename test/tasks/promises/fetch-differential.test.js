// Whatever a program does with the library's fetch, it and the server see the same as with Node's.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { after, before, describe, test } from "node:test";
import { isDeepStrictEqual } from "node:util";
import { gzipSync } from "node:zlib";
import * as aio from "asyncio-ts";
import { ABORTS, INPUTS, OPTIONS, OTHER_USES, READS, SIGNALS } from "./fetch-forms.js";

const nodesFetch = globalThis.fetch;

const ROUTES = {
  async "/echo"(request, response) {
    const seen = JSON.stringify([request.method, request.url, request.rawHeaders, await text(request)]);
    // A form's boundary is random. It shows all the same whether the header and the body have one and the same.
    const [boundary] = /formdata-undici-\w+/.exec(seen) ?? [];
    response.end(boundary ? seen.replaceAll(boundary, "BOUNDARY") : seen);
  },
  "/307": (_, response) => response.writeHead(307, { location: "/echo" }).end(),
  "/text": (_, response) => response.end('{"é":1}'),
  "/form": (_, response) => response.setHeader("content-type", "application/x-www-form-urlencoded").end("a=1&b=2"),
  "/gzip": (_, response) => response.setHeader("content-encoding", "gzip").end(gzipSync("[1, 2]")),
  "/204": (_, response) => response.writeHead(204).end(),
  "/cut": (request, response) => response.write("half", () => request.socket.end()),
  "/endless": (_, response) => response.write("more"),
  "/never": () => server.emit("stalled"),
};
const server = createServer((request, response) => {
  response.sendDate = false;
  Promise.resolve(ROUTES[request.url.split("?")[0]](request, response)).catch(() => response.destroy());
}).listen(0, "127.0.0.1");
await once(server, "listening");
after(() => server.close().closeAllConnections());
const url = `http://127.0.0.1:${server.address().port}`;

const REASON = new Error("the caller's");

function summary(error) {
  if (error === REASON) return "the caller's reason";
  return error instanceof Error ? [error.name, error.message, summary(error.cause)] : error;
}

/** A throw is told from a rejection. */
async function outcome(start) {
  let started;
  try {
    started = start();
    return { value: await started };
  } catch (error) {
    return { [started === undefined ? "thrown" : "rejected"]: summary(error) };
  }
}

async function seen(call) {
  const response = await call;
  const { status, redirected, type, headers } = response;
  return [status, response.url, redirected, type, [...headers], await response.text()];
}

function exchange(fetch, args, change) {
  const call = fetch(...args);
  const changed = change?.();
  return seen(call).then((response) => [response, typeof changed === "boolean" && changed]);
}

/** Each program is given a `fetch`. */
const PROGRAMS = { inputs: {}, options: {}, signals: {}, bodies: {} };

for (const [name, make] of Object.entries(INPUTS)) PROGRAMS.inputs[name] = (fetch) => exchange(fetch, ...make(url));

const TARGETS = {
  "a string": () => `${url}/echo`,
  "a Request": () => new Request(`${url}/echo`, { headers: { "x-own": "1" }, referrer: `${url}/from` }),
  "a Request with a body": () => new Request(`${url}/echo`, { method: "POST", body: "its own" }),
};
for (const [name, make] of Object.entries(OPTIONS)) {
  for (const [target, input] of Object.entries(TARGETS)) {
    PROGRAMS.options[`${name}, with ${target}`] = (fetch) => {
      const [init, change] = make();
      return exchange(fetch, [input(), init], change);
    };
  }
}

for (const [name, make] of Object.entries(SIGNALS)) {
  for (const [when, scenario] of Object.entries(ABORTS)) {
    PROGRAMS.signals[`a signal ${name}, aborted ${when}`] = async (fetch) => {
      const controller = new AbortController();
      // Node's own fetch loses the signal of a Request that has been collected.
      const kept = [];
      const call = (path) => {
        const aborted = controller.signal.aborted;
        kept.push(...make(url + path, controller));
        if (aborted) controller.abort(REASON);
        return fetch(...kept);
      };
      const arrived = () => once(server, "stalled");
      return [await outcome(() => scenario(call, () => controller.abort(REASON), arrived)), kept.length];
    };
  }
}
PROGRAMS.signals["a timeout's signal"] = (fetch) => fetch(`${url}/never`, { signal: AbortSignal.timeout(5) });
PROGRAMS.signals["null in place of a Request's signal"] = (fetch) =>
  seen(fetch(new Request(`${url}/text`, { signal: AbortSignal.abort() }), { signal: null }));

for (const [name, use] of Object.entries({ ...READS, ...OTHER_USES })) {
  for (const path of name in READS ? ["/text", "/form", "/gzip", "/204", "/cut"] : ["/text"]) {
    PROGRAMS.bodies[`${name}, of ${path}`] = async (fetch) => {
      const response = await fetch(url + path);
      return [await outcome(() => use(response)), response.bodyUsed];
    };
  }
}

/** In a scope that can be cancelled, where the library has the most to do. */
function play(name, program, fetch) {
  const body = () => aio.cancellable(outcome(() => program(fetch)));
  return aio.timeout(Number(process.env.TEST_TIMEOUT ?? 60), body, { name });
}

function compare(title, fetch) {
  for (const [kind, programs] of Object.entries(PROGRAMS)) {
    test(`${title}: ${kind}`, async () => {
      const differences = {};
      for (const [name, program] of Object.entries(programs)) {
        const expected = await play(name, program, nodesFetch);
        const actual = await play(name, program, fetch);
        if (!isDeepStrictEqual(actual, expected)) differences[name] = JSON.stringify({ actual, expected });
      }
      assert.deepEqual(differences, {});
    });
  }
}

describe("without asyncio-ts/auto", () => compare("the library's fetch", aio.fetch));

describe("with asyncio-ts/auto", () => {
  before(async () => {
    await import("asyncio-ts/auto");
    assert.notEqual(globalThis.fetch, nodesFetch);
  });
  compare("the library's fetch", aio.fetch);
  compare("the global fetch", (...args) => globalThis.fetch(...args));
});
