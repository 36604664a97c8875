// The Response that takes the place of Node's while a server runs, and the Responses of others.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { inspect } from "node:util";
import zlib from "node:zlib";
import { loopTest } from "../../support/harness.js";
import { LOOPBACK, pattern } from "../../support/net.js";
import { get, onEngines, pathOf, randomSource, seeds, streamOf, tellPath, underServeFetch } from "./serving.js";

const Native = Response;
const whileServing = (body, options = {}) => underServeFetch(tellPath, options, body);

const BODIES = [
  ...[undefined, null, "", "text", '{"a":1}', "a=1&b=2", "\ufeffé\ud800", 7, {}, Symbol("body")].map(
    (each) => () => each,
  ),
  () => Buffer.from("bytes"),
  () => new Uint8Array(0),
  () => new Uint8Array([1, 2, 3, 4]).subarray(1, 3),
  () => new Uint16Array([1, 2]),
  () => new Uint8Array([1, 2]).buffer,
  () => new Uint8Array(new SharedArrayBuffer(2)),
  () => new Blob(["blob"], { type: "a/b" }),
  () => new URLSearchParams("a=1"),
  () => streamOf("str", "eam"),
];
const STATUSES = [undefined, 200, 201, 204, 205, 304, 404, 599, 101, 600, "202", 200.5, 65_736, null, NaN];
const REASONS = [undefined, undefined, "", "Fine", "é", "a\r\nb", "€", null, 0];
const NAMES = ["a", "A", "content-type", "Content-Type", "set-cookie", "content-length", "date", "a b", ""];
const VALUES = [
  "1",
  "",
  "a/b",
  "application/x-www-form-urlencoded",
  " a ",
  "a\tb",
  "é",
  "€",
  "a\nb",
  "a\n",
  1,
  undefined,
];

function randomHeaders({ pick, some }) {
  const pairs = some(3, () => [pick(pick([NAMES.slice(0, 5), NAMES])), pick(pick([VALUES.slice(0, 4), VALUES]))]);
  const record = () => Object.fromEntries(pairs);
  return pick([
    ...[record, record, record, () => undefined, () => null, () => "text", () => pairs, () => new Map(pairs)],
    () => new Headers(pairs),
    () => Object.assign(Object.create(null), record()),
  ])();
}

function randomInit(random, Class) {
  const { pick } = random;
  const usually = (items) => pick(pick([items.slice(0, 3), items.slice(0, 3), items]));
  const init = () => ({ status: usually(STATUSES), statusText: usually(REASONS), headers: randomHeaders(random) });
  return pick([init, init, init, init, () => undefined, () => pick([null, 1, "a", []]), () => new Class("", init())])();
}

const READS = ["text", "json", "arrayBuffer", "bytes", "blob", "formData"];
async function shown(value) {
  if (value instanceof Blob) return [value.type, await value.text()];
  return value instanceof FormData ? [...value] : value;
}
/** Two values, of which the last is empty, are joined with a space that a copy drops. */
const headersOf = ({ headers }) => [...headers].map(([name, value]) => [name, value.trimEnd()]);
const stateOf = (response) =>
  ["status", "statusText", "ok", "type", "url", "redirected", "bodyUsed"].map((name) => response[name]);

/** What a program sees that makes a response of `Class` at random, and does random things with it and its clones. */
async function exercise(Class, seed) {
  const random = randomSource(seed);
  const { below, pick } = random;
  const [log, responses] = [[], []];
  const attempt = async (name, action) => {
    try {
      log.push([name, await action()]);
    } catch (error) {
      log.push([name, error.name]);
    }
  };
  await attempt("make", () => {
    const [body, init] = [pick(BODIES)(), randomInit(random, Class)];
    const Chosen = below(4) === 0 ? class extends Class {} : Class;
    const response = below(4) === 0 ? Chosen.json(body, init) : new Chosen(body, init);
    if (ArrayBuffer.isView(body)) body.fill(0);
    init?.headers?.set?.("changed", "later");
    responses.push(response);
    return [inspect(body), inspect(init?.statusText), response instanceof Class, response instanceof Chosen];
  });
  const operations = {
    state: stateOf,
    headers: headersOf,
    set: ({ headers }) => headers.set(pick(NAMES), pick(VALUES)),
    untype: ({ headers }) => headers.delete("content-type"),
    clone: (response) => responses.push(response.clone()),
    wrap: (response) => responses.push(new Class(response.body, response)),
    body: (response) => [response.body === response.body, response.body?.locked],
    lock: ({ body }) => void body?.getReader(),
    read: async (response) => shown(await response[pick(READS)]()),
  };
  for (let steps = below(6); steps > 0 && responses.length > 0; steps--) {
    const name = pick(Object.keys(operations));
    await attempt(name, () => operations[name](pick(responses)));
  }
  for (const response of responses) {
    log.push(stateOf(response), headersOf(response));
    await attempt("text", () => response.text());
  }
  return { seed, log };
}

loopTest("the replacement does what Node's Response does, with random arguments and uses", () =>
  whileServing(async () => {
    assert.notEqual(Response, Native);
    for (const seed of seeds(600, 20_000))
      assert.deepEqual(await exercise(Response, seed), await exercise(Native, seed));
  }),
);

loopTest("the replacement looks like Node's Response", () =>
  whileServing(async () => {
    const shapeOf = (Class) => {
      const response = new Class("a", { status: 201 });
      const members = [];
      for (const name in response) members.push(name);
      return [Class.name, Class.length, String(response), members.sort(), Object.keys(response), inspect(response)];
    };
    assert.deepEqual(shapeOf(Response), shapeOf(Native));
    for (const response of [new Response(), new Native(), Response.error(), Response.redirect("http://a/")])
      assert.ok(response instanceof Response && response instanceof Native);
    assert.equal(await Response.prototype.text.call(new Native("a")), "a");
    assert.throws(() => Response.prototype.status, TypeError);
    assert.equal(Response.json(1, { statusText: null }).headers.get("content-type"), "application/json");
    assert.throws(() => Response.json(), TypeError);
    assert.throws(() => Response.json(1n), TypeError);
    const emptyModule = Buffer.from("\0asm\x01\0\0\0");
    const wasm = new Response(emptyModule, { headers: { "content-type": "application/wasm" } });
    assert.ok((await WebAssembly.compileStreaming(wasm)) instanceof WebAssembly.Module);
  }),
);

loopTest("the global is Node's again once the last server has ended", async () => {
  let kept;
  await whileServing(async () => {
    const Replacement = Response;
    await whileServing(() => assert.equal(Response, Replacement));
    assert.equal(Response, Replacement);
    kept = new Response("kept");
  });
  assert.equal(Response, Native);
  assert.equal(await kept.text(), "kept");
});

loopTest("the global is left alone with replaceResponse: false, and where it is somebody else's", async () => {
  const assertServedWith =
    (Class) =>
    async ({ dial }) =>
      assert.deepEqual([await dial(get("/a")).answered(), Response], [["200 /a"], Class]);
  await whileServing(assertServedWith(Native), { replaceResponse: false });
  const Theirs = (globalThis.Response = class extends Native {});
  try {
    await whileServing(assertServedWith(Theirs));
    assert.equal(Response, Theirs);
  } finally {
    globalThis.Response = Native;
  }
});

loopTest("what is sent of a random response is the same for the replacement as for Node's", async () => {
  const handler = (request) => {
    const [, kind, seed] = pathOf(request).split("/");
    const [Class, random] = [kind === "native" ? Native : Response, randomSource(Number(seed))];
    try {
      const [body, init] = [random.pick(BODIES)(), randomInit(random, Class)];
      const response = new Class(body, init);
      const sized = new Native(null, init).headers.has("content-length");
      if (random.below(3) === 0) response.headers.append("added", "later");
      // A fixed body gets its real length, where a stream fails.
      return sized ? new Native("sized") : response;
    } catch ({ name }) {
      return new Native(name);
    }
  };
  await underServeFetch(handler, {}, async ({ dial }) => {
    const client = dial();
    const sent = async (path) => {
      const { headers, ...others } = await client.ask(get(path));
      const lines = Object.entries(headers).map(([name, value]) => [name, value.replaceAll("\n", ", ")]);
      return { ...others, ...Object.fromEntries(lines), date: undefined };
    };
    for (const seed of seeds(100, 5000))
      assert.deepEqual({ seed, ...(await sent(`/light/${seed}`)) }, { seed, ...(await sent(`/native/${seed}`)) });
  });
});

onEngines((it, serve) => {
  it("large bodies arrive as they were given, while the memory of others is used again", async () => {
    const source = pattern(1_200_000);
    const bodyOf = (index) => source.subarray(index, 600_000 + ((index * 77_777) % 500_000));
    const scratch = Buffer.alloc(source.length);
    const clones = [];
    const handler = (request) => {
      const response = new Response(scratch.subarray(0, bodyOf(Number(pathOf(request).slice(1))).copy(scratch)));
      scratch.fill(0);
      if (clones.length === 0) clones.push(response.clone());
      return response;
    };
    await serve(handler, {}, async ({ dial }) => {
      const paths = (from, count) => Array.from({ length: count }, (_, i) => get(`/${from + i}`));
      const assertBodies = async (client, from, count) => {
        await client.answered(count);
        const same = client.responses.map(({ body }, i) => body === bodyOf(from + i).toString("latin1"));
        assert.deepEqual(same, Array(count).fill(true));
      };
      // More than the kernel takes, so that one of these is partly sent while the others come and go.
      const stalled = dial(...paths(0, 8));
      await stalled.received("200 OK");
      stalled.socket.pause();
      await assertBodies(dial(...paths(10, 4)), 10, 4);
      stalled.socket.resume();
      await assertBodies(stalled, 0, 8);
      assert.ok(bodyOf(0).equals(Buffer.from(await clones[0].arrayBuffer())));
    });
  });
});

onEngines(
  (it, serve) => {
    it("what cannot be sent gives 500 and one report, and the connection goes on", async ({ takeReports }) => {
      const used = async (response) => (await response.text(), response);
      const locked = (response) => (response.body.getReader(), response);
      const cases = [
        [() => undefined, /must give a Response, not undefined/],
        [() => "text", /must give a Response/],
        [() => ({ status: 200 }), /must give a Response/],
        [() => Response.error(), /status must be from 200 to 599, not 0/],
        [() => used(new Response("a")), /read already/],
        [() => used(new Native("a")), /read already/],
        [() => locked(new Response("a")), /read already/],
      ];
      let current;
      await serve(
        () => current(),
        {},
        async ({ dial }) => {
          const client = dial();
          for (const [make, expected] of cases) {
            current = make;
            const { status, body } = await client.ask(get("/"));
            const reports = takeReports();
            assert.deepEqual([status, body, reports.length], [500, "", 1]);
            assert.match(reports[0].exception.message, expected);
          }
        },
      );
    });

    it("a response is used up by being sent, unless it has no body", async ({ takeReports }) => {
      const responses = {};
      await serve(
        (request) => responses[pathOf(request)],
        {},
        async ({ dial }) => {
          for (const Class of [Response, Native]) {
            Object.assign(responses, { "/full": new Class("a"), "/empty": new Class(null, { status: 404 }) });
            const client = dial(get("/full"), get("/empty"), get("/empty"), get("/full"));
            assert.deepEqual(await client.answered(4), ["200 a", "404", "404", "500"]);
            assert.deepEqual([responses["/full"].bodyUsed, takeReports().length], [true, 1]);
            assert.throws(() => responses["/full"].clone(), TypeError);
          }
        },
      );
    });

    it("a subclass is sent as its getters say", () => {
      const handler = () =>
        new (class extends Response {
          get status() {
            return 418;
          }
          get body() {
            return streamOf("own");
          }
        })("given");
      return serve(handler, {}, async ({ dial }) => assert.deepEqual(await dial(get("/")).answered(), ["418 own"]));
    });

    it("a response of fetch is passed on under headers that fit its body", async () => {
      const encoders = {
        gzip: zlib.gzipSync,
        br: zlib.brotliCompressSync,
        deflate: zlib.deflateSync,
        "gzip, br": (text) => zlib.brotliCompressSync(zlib.gzipSync(text)),
        unknown: (text) => Buffer.from(text).reverse(),
        ...(zlib.zstdCompressSync && { zstd: zlib.zstdCompressSync }),
      };
      const text = "the same again, ".repeat(20);
      const upstream = createServer(({ headers: { coding } }, response) => {
        const body = encoders[coding](text);
        response.writeHead(200, { "content-encoding": coding, "content-length": body.length, connection: "close" });
        response.end(body);
      });
      await once(upstream.listen(LOOPBACK), "listening");
      const url = `http://127.0.0.1:${upstream.address().port}/`;
      const handler = ({ headers }) => fetch(url, { headers: { coding: headers.get("coding") } });
      try {
        await serve(handler, {}, async ({ dial }) => {
          for (const coding of Object.keys(encoders)) {
            const { headers, body } = await dial().ask(get("/", `Coding: ${coding}`));
            const expected = "content-encoding" in headers ? encoders[coding](text).toString("latin1") : text;
            assert.deepEqual([coding, body], [coding, expected]);
          }
        });
      } finally {
        upstream.close();
      }
    });
  },
  ["node"],
);
