import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { Writable } from "node:stream";
import { text } from "node:stream/consumers";
import got from "got";
import undici from "undici";
import { WebSocket, WebSocketServer } from "ws";
import { detached, timeout, timeRemaining } from "asyncio-ts";
import { thrownBy, until } from "../../support/harness.js";
import { assertStopped, expiring, httpTest, pause, whilePending } from "./upstream.js";

const responseOf = (url, options) =>
  new Promise((resolve, reject) => http.get(url, options, resolve).on("error", reject));
const getText = async (url, options = {}) => await text(await responseOf(url, options));
const sink = () => new Writable({ write: (_chunk, _encoding, done) => done() });
const byEvents = (body) => new Promise((resolve, reject) => body.on("error", reject).on("end", resolve).resume());

httpTest("a wait for the agent's socket ends at once, leaves the queue, and harms nobody", async (upstream) => {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  const holder = getText(`${upstream.url}/never`, { agent });
  await until(() => upstream.open.size === 1);
  const events = [];
  await expiring(
    () => true,
    () => {
      const request = http.get(`${upstream.url}/queued`, { agent });
      for (const name of ["error", "close"]) request.on(name, () => events.push(name));
      return once(request, "response");
    },
  );
  assert.deepEqual(Object.keys(agent.requests), []);
  [...upstream.open][0].end("whole");
  assert.deepEqual([await holder, await getText(upstream.url, { agent })], ["whole", "whole"]);
  assert.deepEqual([events, upstream.paths(), upstream.connections], [["error", "close"], ["/never", "/"], 1]);
});

httpTest(
  "a kept socket is not destroyed for an earlier caller, and gives the next one's listeners their own scope",
  async (upstream) => {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    const left = [];
    const get = (path) =>
      new Promise((resolve, reject) => {
        const note = () => left.push(Math.round(timeRemaining() / 1000));
        const onResponse = (response) => (note(), response.on("data", note).on("end", resolve));
        http.get(upstream.url + path, { agent }, onResponse).on("error", reject);
      });
    let next;
    await whilePending(
      async () => [...upstream.open][0].end("whole"),
      async () => {
        await get("/");
        next = detached(() => timeout(5000, () => get("/never")));
        await until(() => upstream.open.size === 1);
      },
    );
    await next;
    await detached(() => get("/"));
    assert.deepEqual([left, upstream.connections], [[0, 0, 5, 5, Infinity, Infinity], 1]);
  },
);

const BODIES = { http: (url) => responseOf(url, {}), undici: async (url) => (await undici.request(url)).body };
for (const [name, bodyAt] of Object.entries(BODIES)) {
  httpTest(
    `${name}: an unread body is closed, and is delivery only once it is read`,
    async (upstream) => {
      const open = () => bodyAt(`${upstream.url}/endless`);
      await whilePending(async () => assertStopped(await thrownBy(getText(upstream.url))), open);
      for (const read of [text, byEvents, (body) => body.text?.() ?? text(body)]) {
        await whilePending(async (body) => {
          assertStopped(await thrownBy(read(body)));
          assert.equal(await getText(upstream.url), "whole");
        }, open);
      }
      await upstream.closed();
    },
    { undici },
  );

  httpTest(
    `${name}: a loop that is busy with a chunk has not had the cancellation yet`,
    (upstream) =>
      whilePending(
        async (chunks) => {
          assertStopped(await thrownBy(getText(upstream.url)));
          assertStopped(await thrownBy(chunks.next()));
        },
        async () => {
          const chunks = (await bodyAt(`${upstream.url}/endless`))[Symbol.asyncIterator]();
          await chunks.next();
          return chunks;
        },
      ),
    { undici },
  );

  httpTest(
    `${name}: a body that has fully arrived is neither harmed nor counted`,
    (upstream) =>
      whilePending(
        async (body) => {
          assert.equal(await text(body), "whole");
          assertStopped(await thrownBy(getText(upstream.url)));
        },
        () => bodyAt(upstream.url),
      ),
    { undici },
  );
}

httpTest(
  "a body that ends with its connection does not look whole",
  async (upstream) => {
    let [body, error] = [];
    await expiring(
      () => body !== undefined,
      async () => {
        error = await thrownBy(byEvents((body = await responseOf(upstream.url, {}))));
      },
    );
    assertStopped(error);
  },
  { handle: (request) => request.socket.write("HTTP/1.0 200 OK\r\n\r\npart") },
);

httpTest("an upload is stopped too", async (upstream) => {
  await expiring(
    () => upstream.open.size === 1,
    () => {
      const request = http.request(`${upstream.url}/never`, { method: "PUT" });
      request.write("part");
      return once(request, "response");
    },
  );
  await upstream.closed();
  assert.equal(upstream.seen[0].complete, false);
});

httpTest("with no error listener, nothing crashes and nothing counts as delivery", async (upstream) => {
  await whilePending(
    async () => {
      assertStopped(await thrownBy(getText(upstream.url)));
      http.get(upstream.url);
      await pause(5);
    },
    async () => {
      http.get(`${upstream.url}/never`);
      http.get(`${upstream.url}/endless`, (response) => response.pipe(sink()));
      await until(() => upstream.open.size === 2);
      await pause(20);
    },
  );
  await whilePending(
    () => pause(20),
    () => (got.stream(`${upstream.url}/endless`).pipe(sink()), until(() => upstream.seen.length === 3)),
  );
  await upstream.closed();
});

httpTest("a WebSocket outlives its opener, whose scope its listeners do not have", async (upstream) => {
  const server = new WebSocketServer({ server: upstream.server });
  server.on("connection", (peer) => peer.on("message", (message) => peer.send(message)));
  let socket;
  await whilePending(
    async () => {},
    () => once((socket = new WebSocket(upstream.url.replace("http", "ws"))), "open"),
  );
  socket.send("still here");
  const heard = await new Promise((resolve) =>
    socket.on("message", (message) => resolve([String(message), timeRemaining()])),
  );
  assert.deepEqual(heard, ["still here", Infinity]);
  socket.terminate();
  server.close();
});

httpTest("the caller's signal, bad options and the request's own members are as before", async (upstream) => {
  const controller = new AbortController();
  const aborted = thrownBy(getText(`${upstream.url}/never`, { signal: controller.signal }));
  controller.abort("mine");
  assert.equal((await aborted).cause, "mine");
  assert.throws(() => http.get(upstream.url, { headers: { "bad name": "x" } }), { code: "ERR_INVALID_HTTP_TOKEN" });
  assert.throws(() => http.get("https://127.0.0.1:1"), { code: "ERR_INVALID_PROTOCOL" });
  const failure = new Error("no socket");
  await assert.rejects(getText(upstream.url, { createConnection: (_, connected) => connected(failure) }), failure);
  const request = http.get(upstream.url);
  assert.equal(request.agent, http.globalAgent);
  assert.equal(await text((await once(request, "response"))[0]), "whole");
});
