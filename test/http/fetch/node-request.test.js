// A handler gets one of Node's own Requests, whose signal the server aborts.
import assert from "node:assert/strict";
import { inspect } from "node:util";
import { Event } from "asyncio-ts";
import { collectGarbage, loopTest, thrownBy } from "../../support/harness.js";
import { aborted, began, gate, get, message, onEngines, post, underServeFetch } from "./serving.js";

const { Request, Headers, AbortController, AbortSignal, fetch } = globalThis;
const getters = Object.entries(Object.getOwnPropertyDescriptors(Request.prototype)).filter(([, { get }]) => get);

/** Calls `body` with the Request that `text` becomes, while its handler waits. */
function withRequest(serve, text, body) {
  const [given, release] = [gate(), new Event()];
  const handler = async (...args) => (given.open(args), await release.wait(), new Response("done"));
  return serve(handler, {}, async ({ dial }) => {
    const client = dial(text);
    const [request, peer] = await given;
    try {
      await body(request, { client, peer, answer: () => release.set() });
    } finally {
      release.set();
    }
  });
}

/** Calls `body` while the global `name` has `descriptor`. */
async function withGlobal(name, descriptor, body) {
  const original = Object.getOwnPropertyDescriptor(globalThis, name);
  Object.defineProperty(globalThis, name, descriptor);
  try {
    return await body();
  } finally {
    Object.defineProperty(globalThis, name, original);
  }
}

async function assertSignalsFollow(serve, text) {
  await withRequest(serve, text, async (request, { client }) => {
    // Node holds the controller of a clone only weakly.
    const kept = [];
    const value = function () {
      return kept[kept.push(new AbortController()) - 1];
    };
    const follow = () => [request.clone(), new Request(request.clone(), { headers: {} }), new Request(request)];
    const followers = await withGlobal("AbortController", { value }, follow);
    const signals = [...followers.map(({ signal }) => signal), AbortSignal.any([request.signal]), request.signal];
    assert.ok(request.signal instanceof AbortSignal && request.signal === signals.at(-1));
    assert.ok(signals.every((signal) => !signal.aborted));
    client.socket.destroy();
    await aborted(request.signal);
    assert.equal(request.signal.reason.name, "AbortError");
    assert.deepEqual(
      signals.map(({ reason }) => reason === request.signal.reason),
      Array(5).fill(true),
    );
    assert.ok(kept.length > 0);
  });
}

onEngines(
  (it, serve) => {
    it("a request is as one that the constructor makes", async () => {
      for (const [text, init] of [
        [get("/a?b", "X-A: 1"), { headers: { host: "test", "x-a": "1" } }],
        [`${post("/a?b", 2)}hi`, { method: "POST", headers: { host: "test", "content-length": "2" } }],
      ])
        await withRequest(serve, text, async (request, { client, peer }) => {
          const body = init.method && new Blob(["hi"]).stream();
          const model = new Request("http://test/a?b", { ...init, body, duplex: "half" });
          assert.equal(Object.getPrototypeOf(request), Request.prototype);
          assert.equal(Object.getPrototypeOf(request.headers), Headers.prototype);
          assert.deepEqual([globalThis.Request, globalThis.AbortController], [Request, AbortController]);
          assert.deepEqual(Object.getOwnPropertyNames(request), Object.getOwnPropertyNames(model));
          for (const [name, { get }] of getters)
            if (!["headers", "body"].includes(name))
              assert.equal(inspect(get.call(request)), inspect(model[name]), name);
          assert.deepEqual([...Headers.prototype.entries.call(request.headers)], [...model.headers]);
          assert.match(inspect(request), /^Request \{[^]*http:\/\/test\/a\?b/);
          assert.equal(await Request.prototype.text.call(request), await model.text());
          assert.equal(request.bodyUsed, model.bodyUsed);
          assert.deepEqual(peer, { remoteAddress: "127.0.0.1", remotePort: client.socket.localPort });
        });
    });

    it("a body can be read once, and by each clone", () =>
      withRequest(serve, `${post("/", 7)}{"a":1}`, async (request) => {
        const [first, second] = [request.clone(), request.clone()];
        const copy = new Request(request, { method: "PUT" });
        assert.deepEqual([await first.json(), (await second.blob()).size, await copy.text()], [{ a: 1 }, 7, '{"a":1}']);
        assert.ok((await thrownBy(request.text())) instanceof TypeError);
      }));

    it("a form can be read, with its files", async () => {
      const form = new FormData();
      form.set("name", "é");
      form.set("file", new Blob(["content"]), "a.txt");
      const encoded = new Response(form);
      const body = Buffer.from(await encoded.arrayBuffer()).toString("latin1");
      const headers = ["Host: t", `Content-Type: ${encoded.headers.get("content-type")}`];
      const text = message("POST / HTTP/1.1", [...headers, `Content-Length: ${body.length}`], body);
      await withRequest(serve, text, async (request) => {
        const { name, file } = Object.fromEntries(await request.formData());
        assert.deepEqual([name, file.name, await file.text()], ["é", "a.txt", "content"]);
      });
    });

    it("the chunks of a body are the handler's own, and show no other memory", () =>
      withRequest(serve, `${post("/", 6)}one`, async (request, { client }) => {
        const reader = request.body.getReader();
        const first = (await reader.read()).value;
        client.send("two");
        const second = (await reader.read()).value;
        assert.deepEqual(
          [first, second].map(({ buffer }) => Buffer.from(buffer).toString()),
          ["one", "two"],
        );
      }));

    it("the signal and its followers abort when the client leaves", async () => {
      for (const text of [get("/"), `${post("/", 2)}hi`]) await assertSignalsFollow(serve, text);
    });

    it("the signal never aborts once the request has been answered", async () => {
      let kept;
      await withRequest(serve, get("/", "Connection: close"), async (request, { client, answer }) => {
        kept = request;
        answer();
        assert.deepEqual(await client.closed(), ["200 done"]);
      });
      assert.equal(kept.signal.aborted, false);
    });
  },
  ["node"],
);

loopTest("a signal that outlives its request still aborts", async () => {
  let signal;
  const handler = (request) => aborted((signal = request.signal)).then(() => new Response());
  await underServeFetch(handler, {}, async ({ dial }) => {
    const client = dial(get("/"));
    await began("GET /");
    await collectGarbage();
    client.socket.destroy();
    await aborted(signal);
    assert.equal(signal.reason.name, "AbortError");
  });
});

loopTest("fetch sends a request on as it is, and stops when its client leaves", async () => {
  const arrived = gate();
  const upstream = async (request) => {
    if (request.method === "POST")
      return new Response(`${request.headers.get("x-a")} ${await request.text()}`, {
        headers: { connection: "close" },
      });
    arrived.open([aborted(request.signal)]);
    return aborted(request.signal).then(() => new Response());
  };
  await underServeFetch(upstream, {}, ({ port }) =>
    underServeFetch(
      (request) => fetch(request),
      {},
      async ({ dial }) => {
        const headers = [`Host: 127.0.0.1:${port}`, "X-A: 1"];
        const sent = message("POST / HTTP/1.1", [...headers, "Content-Length: 2"], "hi");
        assert.deepEqual(await dial(sent).answered(), ["200 1 hi"]);
        const client = dial(message("GET / HTTP/1.1", headers));
        const [upstreamAborted] = await arrived;
        client.socket.destroy();
        await upstreamAborted;
      },
    ),
  );
});

loopTest("a request costs one controller and no listener, and on Node 20 no signal until that is read", async () => {
  const made = [];
  class Counted extends AbortController {
    reads = 0;
    constructor() {
      super();
      made.push(this);
    }
    get signal() {
      return (this.reads++, super.signal);
    }
  }
  const handler = (request) => {
    const [{ reads }, count] = [made[0], made.length];
    return Response.json({ count, isSame: request.signal === made[0].signal, isLazy: reads === 0 });
  };
  await withGlobal("AbortController", { value: Counted }, () =>
    underServeFetch(handler, {}, async ({ dial }) => {
      made.length = 0;
      const { body } = await dial().ask(get("/"));
      assert.deepEqual(JSON.parse(body), { count: 1, isSame: true, isLazy: process.version.startsWith("v20.") });
    }),
  );
});

loopTest("signals work where the global AbortController is read-only", () =>
  withGlobal("AbortController", { value: AbortController, writable: false }, () =>
    assertSignalsFollow(underServeFetch, get("/")),
  ),
);
