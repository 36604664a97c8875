// Real frameworks and real clients, with each application written as its own documentation would have it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { join } from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { createAdaptorServer } from "@hono/node-server";
import { getConnInfo } from "@hono/node-server/conninfo";
import { createTask, Event, serveHttp, sleep, wait } from "asyncio-ts";
import express from "express";
import Fastify from "fastify";
import { Hono } from "hono";
import { streamSSE } from "hono/streaming";
import { WebSocket, WebSocketServer } from "ws";
import { onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { LOOPBACK, pattern } from "../support/net.js";
import { ca, identity, needs, scratchFolder, start, tlsFile } from "../support/programs.js";
import { call, open } from "./node-client.js";

const LARGE = pattern(3_000_000);
const folder = scratchFolder();
writeFileSync(join(folder, "large.bin"), LARGE);
const json = (value) => ({
  method: "POST",
  headers: { "content-type": "application/json" },
  body: JSON.stringify(value),
});

/** Calls `body` with the server's URL and the task that serves it. */
async function serving(server, body, scheme = "http") {
  const task = createTask(serveHttp(server, LOOPBACK));
  await once(server, "listening");
  try {
    await body(`${scheme}://${LOOPBACK.host}:${server.address().port}`, task);
  } finally {
    task.cancel();
    await wait([task]);
  }
  if (!task.cancelled()) task.result();
}

function expressApp() {
  const app = express().set("env", "test");
  app.use("/files", express.static(folder));
  app.post("/json", express.json({ limit: "1kb" }), async (request, response) => {
    await sleep(0.001);
    response.json({ got: request.body, ip: request.ip, protocol: request.protocol });
  });
  app.post("/form", express.urlencoded(), (request, response) => response.json(request.body));
  app.post("/raw", express.raw({ limit: "10mb", type: () => true }), (request, response) =>
    response.send(request.body),
  );
  app.put("/pipe", (request, response) => request.pipe(response));
  app.get("/throws", async () => assert.fail("broken"));
  return app;
}

function echoSockets(server) {
  return new WebSocketServer({ server, perMessageDeflate: true }).on("connection", (socket) =>
    socket.on("message", (data, binary) => socket.send(data, { binary })),
  );
}

async function webSocket(url, options) {
  const socket = new WebSocket(url.replace("http", "ws"), { perMessageDeflate: false, ...options });
  await once(socket, "open");
  return socket;
}

async function echoed(socket, message) {
  socket.send(message);
  return (await once(socket, "message"))[0];
}

async function curl(...args) {
  const { code, stdout, stderr } = await start("curl", ["-q", "--silent", "--show-error", "--noproxy", "*", ...args])
    .ended;
  assert.equal(code, 0, stderr);
  return stdout;
}

onDrivers(REAL_DRIVERS, (it) => {
  it("Express parses bodies, and answers errors", () =>
    serving(createServer(expressApp()), async (url) => {
      assert.deepEqual((await call(`${url}/json`, json(["é"]))).json(), {
        got: ["é"],
        ip: "127.0.0.1",
        protocol: "http",
      });
      const form = { method: "POST", headers: { "content-type": "application/x-www-form-urlencoded" }, body: "a=1+2" };
      assert.deepEqual((await call(`${url}/form`, form)).json(), { a: "1 2" });
      assert.ok((await call(`${url}/raw`, { method: "POST", body: LARGE })).body.equals(LARGE));
      assert.equal((await call(`${url}/json`, json("x".repeat(2000)))).status, 413);
      assert.equal((await call(`${url}/json`, { ...json(), body: "{" })).status, 400);
      assert.equal((await call(`${url}/throws`)).status, 500);
      assert.equal((await call(`${url}/nowhere`)).status, 404);
    }));

  it("Express serves files, in whole and in part", () =>
    serving(createServer(expressApp()), async (url) => {
      const file = `${url}/files/large.bin`;
      const whole = await call(file);
      assert.ok(whole.body.equals(LARGE));
      const part = await call(file, { headers: { range: "bytes=10-99999" } });
      assert.deepEqual([part.status, part.body], [206, LARGE.subarray(10, 100_000)]);
      assert.equal((await call(file, { headers: { "if-none-match": whole.headers.etag } })).status, 304);
      // The teardown finds the file's descriptor if this leaves it open.
      (await open(file)).destroy();
    }));

  it("Express streams a body back as it comes", () =>
    serving(createServer(expressApp()), async (url) => {
      const upload = new Readable({ read() {} });
      upload.push("first");
      const response = await open(`${url}/pipe`, { method: "PUT", body: upload });
      await once(response, "readable");
      assert.equal(String(response.read()), "first");
      upload.push(LARGE);
      upload.push(null);
      assert.ok((await buffer(response)).equals(LARGE));
    }));

  it("Fastify runs its hooks, validates, and knows its addresses", async () => {
    const app = Fastify();
    const hooks = [
      "onRequest",
      "preParsing",
      "preValidation",
      "preHandler",
      "preSerialization",
      "onSend",
      "onResponse",
    ];
    const called = [];
    for (const hook of hooks) app.addHook(hook, async () => void called.push(hook));
    const schema = { body: { type: "object", required: ["name"] } };
    app.post("/", { schema }, async (request) => (await sleep(0.001), { ...request.body, ip: request.ip }));
    app.get("/stream", async () => Readable.from([LARGE, LARGE]));
    await app.ready();
    await serving(app.server, async (url) => {
      assert.deepEqual(app.addresses(), [{ address: "127.0.0.1", family: "IPv4", port: Number(new URL(url).port) }]);
      assert.equal(app.listeningOrigin, url);
      assert.deepEqual((await call(url, json({ name: "é" }))).json(), { name: "é", ip: "127.0.0.1" });
      await until(() => called.length === hooks.length);
      assert.deepEqual(called, hooks);
      assert.equal((await call(url, json({}))).status, 400);
      assert.ok((await call(`${url}/stream`)).body.equals(Buffer.concat([LARGE, LARGE])));
    });
    await app.close();
  });

  it("Fastify sees a client leave, and a connection time out", async () => {
    const app = Fastify();
    const [aborted, timedOut] = [new Event(), new Event()];
    app.addHook("onRequestAbort", async (request) => request.url === "/left" && aborted.set());
    app.get("/left", (_request, reply) => void reply.raw.flushHeaders());
    app.get("/slow", (request) => void request.socket.setTimeout(5, () => timedOut.set()));
    await app.ready();
    await serving(app.server, async (url) => {
      (await open(`${url}/left`)).destroy();
      await aborted.wait();
      await assert.rejects(call(`${url}/slow`), { code: "ECONNRESET" });
      await timedOut.wait();
    });
    await app.close();
  });

  it("Fastify's close() lets a request finish, and ends serveHttp", async () => {
    const app = Fastify();
    const [began, mayFinish] = [new Event(), new Event()];
    let closed = false;
    app.addHook("onClose", async () => void (closed = true));
    app.get("/", async () => (began.set(), await mayFinish.wait(), "finished"));
    await app.ready();
    await serving(app.server, async (url, task) => {
      const answer = call(url);
      await began.wait();
      const closing = app.close();
      await until(() => !app.server.listening);
      mayFinish.set();
      assert.equal(String((await answer).body), "finished");
      await closing;
      await task;
      assert.ok(closed);
    });
  });

  it("Hono reads bodies, streams events, and sees a client leave", async () => {
    const left = new Event();
    const app = new Hono()
      .post("/json", async (c) => c.json({ got: await c.req.json(), from: getConnInfo(c).remote.address }))
      .post("/back", (c) => c.body(c.req.raw.body))
      .get("/events", (c) =>
        streamSSE(c, async (stream) => {
          c.req.raw.signal.addEventListener("abort", () => left.set());
          await stream.writeSSE({ data: "first" });
          await left.wait();
        }),
      );
    await serving(createAdaptorServer(app), async (url) => {
      assert.deepEqual((await call(`${url}/json`, json(["é"]))).json(), { got: ["é"], from: "127.0.0.1" });
      assert.ok((await call(`${url}/back`, { method: "POST", body: LARGE })).body.equals(LARGE));
      assert.equal((await call(`${url}/nowhere`)).status, 404);
      const events = await open(`${url}/events`);
      assert.equal(String((await once(events, "data"))[0]), "data: first\n\n");
      events.destroy();
      await left.wait();
    });
  });

  it("ws echoes text, large messages and a burst, answers a ping, and closes", async () => {
    const server = createServer();
    const sockets = echoSockets(server);
    await serving(server, async (url) => {
      for (const perMessageDeflate of [false, true]) {
        const socket = await webSocket(url, { perMessageDeflate });
        assert.equal(String(await echoed(socket, "é€😀")), "é€😀");
        const large = perMessageDeflate ? LARGE.subarray(0, 100_000) : LARGE;
        assert.ok((await echoed(socket, large)).equals(large));
        const [sent, received] = [Array.from({ length: 200 }, (_, i) => pattern(i * 7, i)), []];
        socket.on("message", (data) => received.push(data));
        for (const message of sent) socket.send(message);
        await until(() => received.length === sent.length);
        assert.deepEqual(received, sent);
        socket.ping("there?");
        assert.equal(String((await once(socket, "pong"))[0]), "there?");
        const closes = [socket, ...sockets.clients].map((each) => once(each, "close"));
        socket.close(4000, "done");
        assert.deepEqual((await Promise.all(closes)).map(String), ["4000,done", "4000,done"]);
      }
    });
  });

  it("ws sees a peer vanish, from either side", async () => {
    const server = createServer();
    const sockets = echoSockets(server);
    await serving(server, async (url) => {
      for (const leaver of [0, 1]) {
        const ends = [await webSocket(url), ...sockets.clients];
        const closes = ends.map(async (each) => (await once(each, "close"))[0]);
        ends[leaver].terminate();
        assert.deepEqual(await Promise.all(closes), [1006, 1006]);
      }
    });
  });

  it("HTTPS serves Express and ws", async () => {
    const server = createHttpsServer(identity("localhost"), expressApp());
    echoSockets(server);
    const tls = { ca, servername: "localhost" };
    const visit = async (url) => {
      assert.equal((await call(`${url}/json`, { ...json({}), ...tls })).json().protocol, "https");
      assert.ok((await call(`${url}/files/large.bin`, tls)).body.equals(LARGE));
      const socket = await webSocket(url, tls);
      assert.ok((await echoed(socket, LARGE)).equals(LARGE));
      socket.close();
      await once(socket, "close");
    };
    await serving(server, visit, "https");
  });

  it(
    "curl reuses its connection, uploads after 100 Continue, and speaks HTTP/1.0 and TLS",
    async () => {
      const saved = join(scratchFolder(), "saved");
      await serving(createServer(expressApp()), async (url) => {
        const form = ["--data", "a=1", "--write-out", " %{num_connects};"];
        assert.equal(await curl(...form, `${url}/form`, `${url}/form`), '{"a":"1"} 1;{"a":"1"} 0;');
        const upload = ["--upload-file", join(folder, "large.bin"), "--header", "Expect: 100-continue"];
        const heads = await curl(...upload, "--request", "POST", "--dump-header", "-", "--output", saved, `${url}/raw`);
        assert.match(heads, /^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 200 OK\r\n/);
        assert.ok(readFileSync(saved).equals(LARGE));
        assert.equal(await curl("--http1.0", "--request", "PUT", "--data", "old", `${url}/pipe`), "old");
      });
      await serving(createHttpsServer(identity("localhost"), expressApp()), async (url) => {
        const secure = `https://localhost:${new URL(url).port}/form`;
        assert.equal(await curl("--ipv4", "--cacert", tlsFile("ca.pem"), "--data", "a=1", secure), '{"a":"1"}');
      });
    },
    needs("curl"),
  );
});
