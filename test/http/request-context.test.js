// A ContextVar never passes from one request to another, however the server listens.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { connect as connectHttp2, createServer as createHttp2Server } from "node:http2";
import { Agent, createServer as createHttpsServer } from "node:https";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { createAdaptorServer } from "@hono/node-server";
import * as aio from "asyncio-ts";
import express from "express";
import Fastify from "fastify";
import { Hono } from "hono";
import { WebSocket, WebSocketServer } from "ws";
import { loopTest, onDrivers, REAL_DRIVERS } from "../support/harness.js";
import { ca, identity, script } from "../support/programs.js";
import { call } from "./node-client.js";
import { get, post, underListen, underServeHttp } from "./serving.js";

const user = new aio.ContextVar("user", { default: "nobody" });
const signIn = (url) => url.length > 1 && user.set(url.slice(1));
const whoAmI = async () => (await aio.sleep(0.002), user.get());

/** Each signs in before the body is read, and answers after. */
const APPS = {
  "node:http": () =>
    createServer((request, response) => {
      signIn(request.url);
      request.resume().on("end", async () => response.end(await whoAmI()));
    }),
  "node:http, signing in from the body's listener": () =>
    createServer((request, response) => {
      request.once("data", () => signIn(request.url)).on("end", async () => response.end(await whoAmI()));
    }),
  Express: () =>
    createServer(
      express()
        .use((request, _response, next) => (signIn(request.url), next()))
        .use(express.raw({ type: () => true }), async (_request, response) => response.send(await whoAmI())),
    ),
  async Fastify() {
    const app = Fastify().addHook("onRequest", async (request) => void signIn(request.url));
    app.addContentTypeParser("*", { parseAs: "string" }, (_request, body, done) => done(null, body));
    await app.post("*", whoAmI).ready();
    return app.server;
  },
  Hono() {
    const app = new Hono().post("*", async (context) => {
      signIn(context.req.path);
      await context.req.text();
      return context.text(await whoAmI());
    });
    return createAdaptorServer({ fetch: app.fetch, overrideGlobalObjects: true });
  },
};

/** Seeded requests on a few connections: pipelined or not, and with bodies that come late. */
async function playRandomly({ dial }, seed) {
  const random = (limit) => (seed = (seed * 48271) % 2147483647) % limit;
  const clients = [dial(), dial(), dial()].map((client) => Object.assign(client, { expected: [], unsent: "" }));
  for (let step = 0; step < 40; step++) {
    const client = clients[random(3)];
    const name = random(3) === 0 ? "" : `user${step}`;
    const sentAtOnce = random(3);
    client.send(client.unsent, post(`/${name}`, 2), "x".repeat(sentAtOnce));
    client.unsent = "x".repeat(2 - sentAtOnce);
    client.expected.push(`200 ${name || "nobody"}`);
    if (random(2) === 0) await aio.sleep(0.001 * random(4));
  }
  for (const client of clients)
    assert.deepEqual(await client.send(client.unsent).answered(client.expected.length), client.expected);
}

function contextTests(it, serve) {
  for (const [index, [name, makeServer]] of Object.entries(APPS).entries()) {
    it(name, async () => {
      await serve(await makeServer(), (tools) => playRandomly(tools, 1000 + index));
      assert.equal(user.get(), "nobody");
    });
  }

  it("a request inherits from the server's maker and from its own connection", async () => {
    const server = createServer(({ url }, response) => (response.end(user.get()), signIn(url)));
    let connections = 0;
    server.on("connection", () => ++connections === 1 && user.set("first connection"));
    user.set("maker");
    await serve(server, async ({ dial }) => {
      assert.deepEqual(await dial(get("/a"), get("/b")).answered(2), Array(2).fill("200 first connection"));
      assert.deepEqual(await dial(get("/c")).answered(), ["200 maker"]);
    });
  });

  it("the callback of a pipelined response's write", async () => {
    const seen = [];
    const server = createServer(async ({ url }, response) => {
      signIn(url);
      if (url === "/alice") await aio.sleep(0.005);
      response.setHeader("content-length", 1).write("x", () => response.end(void seen.push(user.get())));
    });
    await serve(server, ({ dial }) => dial(get("/alice"), get("/bob")).answered(2));
    assert.deepEqual(seen, ["alice", "bob"]);
  });

  it("HTTPS, over keep-alive", () =>
    serve(createHttpsServer(identity("localhost"), APPS["node:http"]().listeners("request")[0]), async ({ port }) => {
      const agent = new Agent({ keepAlive: true, maxSockets: 1, ca, servername: "localhost" });
      const ask = async (path) => String((await call(`https://127.0.0.1:${port}${path}`, { agent })).body);
      assert.deepEqual([await ask("/alice"), await ask("/")], ["alice", "nobody"]);
      agent.destroy();
    }));

  it("each WebSocket keeps its own, though ws inflates for all in one queue", async () => {
    const server = createServer();
    new WebSocketServer({ server, perMessageDeflate: { threshold: 0, concurrencyLimit: 1 } }).on(
      "connection",
      (socket, { url }) => {
        signIn(url);
        socket.on("message", async () => socket.send(await whoAmI()));
      },
    );
    await serve(server, async ({ port }) => {
      const clients = ["/alice", "/bob", "/"].map(
        (path) => new WebSocket(`ws://127.0.0.1:${port}${path}`, { perMessageDeflate: { threshold: 0 } }),
      );
      await Promise.all(clients.map((client) => once(client, "open")));
      const ask = async (client) => (client.send("who?"), String((await once(client, "message"))[0]));
      assert.deepEqual(await Promise.all(clients.map(ask)), ["alice", "bob", "nobody"]);
      await Promise.all(clients.map((client) => (client.close(), once(client, "close"))));
    });
  });
}

onDrivers(REAL_DRIVERS, (it) => contextTests(it, (server, body) => underServeHttp(server, {}, body)));
contextTests((name, body) => loopTest(`listen() in a task: ${name}`, body), underListen);

test("listen() outside any loop", () => underListen(APPS.Express(), (tools) => playRandomly(tools, 7)));

const HTTP2_SERVERS = {
  requests: () => createHttp2Server(APPS["node:http"]().listeners("request")[0]),
  streams: () =>
    createHttp2Server().on("stream", (stream, headers) => {
      signIn(headers[":path"]);
      stream.resume().on("end", async () => (stream.respond(), stream.end(await whoAmI())));
    }),
};
for (const [name, makeServer] of Object.entries(HTTP2_SERVERS)) {
  loopTest(`HTTP/2 ${name} of one session`, () =>
    underListen(makeServer(), async ({ port }) => {
      const session = connectHttp2(`http://127.0.0.1:${port}`);
      const ask = (path) => text(session.request({ ":path": path, ":method": "POST" }).end("x"));
      const names = [...(await Promise.all([ask("/alice"), ask("/bob")])), await ask("/")];
      await new Promise((resolve) => session.close(resolve));
      assert.deepEqual(names, ["alice", "bob", "nobody"]);
    }),
  );
}

test("a variable that the first request makes does not reach later ones", async () => {
  const { stdout, stderr } = await script(`
    let user;
    const server = (await import("node:http")).createServer(({ url }, response) => {
      user ??= new aio.ContextVar("user", { default: "nobody" });
      if (url !== "/") user.set(url);
      response.end(user.get());
    });
    await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
    for (const path of ["/alice", "/", "/bob", "/"])
      console.log(await (await fetch("http://127.0.0.1:" + server.address().port + path)).text());
    server.close();`).ended;
  assert.deepEqual([stdout, stderr], ["/alice\nnobody\n/bob\nnobody\n", ""]);
});

// In a process with no ContextVar, where a server under listen() is left as it is.
test("code that runs after a request has been emitted is not in that request's task", async () => {
  const { stdout, stderr } = await script(`
    const [{ createServer }, { once }] = [await import("node:http"), await import("node:events")];
    const note = (who) => console.log(who, String(aio.currentTask()?.getName() === "GET /"));
    const server = createServer((_request, response) => (note("handler"), response.end()));
    server.on("connection", (socket) => socket.on("data", () => note("after the parser")));
    const front = createServer((request, response) => (server.emit("request", request, response), note("forwarder")));
    await aio.run(async () => {
      aio.createTask(aio.serveHttp(server, { host: "127.0.0.1", port: 0 }));
      await Promise.all([once(server, "listening"), once(front.listen(0, "127.0.0.1"), "listening")]);
      for (const each of [server, front]) await (await fetch("http://127.0.0.1:" + each.address().port)).text();
      front.close();
    });`).ended;
  assert.deepEqual([stdout, stderr], ["handler true\nafter the parser false\nhandler true\nforwarder false\n", ""]);
});
