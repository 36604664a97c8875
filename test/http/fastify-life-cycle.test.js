import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import * as aio from "asyncio-ts";
import Fastify from "fastify";
import { WebSocket, WebSocketServer } from "ws";
import { loopTest, thrownBy, until } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { script } from "../support/programs.js";
import { began, get, underServeHttp } from "./serving.js";

const { sleep } = aio;
const HOOKS = ["onReady", "onListen", "preClose", "onClose"];

/** The hooks are a plugin's, and each makes a library wait. */
function loggingApp(log, options) {
  return Fastify(options).register(async (plugin) => {
    for (const hook of HOOKS) plugin.addHook(hook, async () => void log.push(await sleep(0.001, hook)));
  });
}

for (const [name, options] of Object.entries({
  "its own server": {},
  "a serverFactory": { serverFactory: (handler) => createServer(handler) },
})) {
  loopTest(`with ${name}, each hook runs once, and onClose only after the last handler`, async () => {
    const [gate, log] = [new aio.Event(), []];
    const app = loggingApp(log, options).get("/", async (_request, reply) => {
      reply.send("ok");
      await gate.wait();
      log.push(await sleep(0.02, "handler"));
    });
    await underServeHttp(app, {}, async ({ dial, stop, task }) => {
      await dial(get("/", "Connection: close")).answered();
      await until(() => log.includes("onListen"));
      const stopped = stop();
      await until(() => log.includes("preClose"));
      gate.set();
      await stopped;
      assert.ok(task.cancelled());
    });
    assert.deepEqual(log, ["onReady", "onListen", "preClose", "handler", "onClose"]);
  });
}

loopTest("preClose says goodbye to event streams and WebSockets, long before the grace is over", async () => {
  const streams = [];
  const app = Fastify().get("/events", (_request, reply) => {
    streams.push(reply.hijack().raw);
    reply.raw.write("hello");
  });
  const sockets = new WebSocketServer({ server: app.server });
  app.addHook("preClose", async () => {
    await sleep(0.02);
    for (const stream of streams) stream.end("goodbye");
    for (const socket of sockets.clients) socket.close(4000);
  });
  await underServeHttp(app, {}, async ({ dial, port, stop }) => {
    const [client, webSocket] = [dial(get("/events")), new WebSocket(`ws://127.0.0.1:${port}/`)];
    await Promise.all([until(() => client.text), once(webSocket, "open")]);
    const [[code]] = await Promise.all([once(webSocket, "close"), stop(), client.closed()]);
    assert.equal(code, 4000);
    assert.match(client.text, /goodbye\r\n0\r\n\r\n$/);
  });
});

loopTest("a request that was on its way gets its answer, and not Fastify's 503", () =>
  underServeHttp(
    Fastify().get("/", async () => "ok"),
    {},
    async ({ dial, server, task, stop }) => {
      const client = dial(get("/"));
      await client.answered();
      await sleep(0.5);
      client.send(get("/")).socket.once("data", () => task.cancel());
      await until(() => !server.listening);
      await sleep(0.02);
      await Promise.all([client.send(get("/")).closed(), stop()]);
      assert.deepEqual(client.answers, ["200 ok", "200 ok", "200 ok"]);
    },
  ),
);

loopTest("the hooks run when the grace runs out too", async () => {
  const log = [];
  const app = loggingApp(log).get("/", () => sleep(Infinity).catch(async () => log.push(await sleep(0.02, "cleanup"))));
  await underServeHttp(app, { grace: 0 }, async ({ dial, stop }) => {
    dial(get("/"));
    await began("GET /");
    await until(() => log.includes("onListen"));
    await stop();
  });
  assert.deepEqual([log.slice(2, -1).sort(), log.at(-1)], [["cleanup", "preClose"], "onClose"]);
});

loopTest("app.close() ends serveHttp, and the hooks still run once", async () => {
  const log = [];
  const app = loggingApp(log);
  await underServeHttp(app, {}, async ({ task }) => {
    await until(() => log.includes("onListen"));
    await Promise.all([app.close(), task]);
  });
  assert.deepEqual(log, HOOKS);
});

loopTest("it binds one address, the one that it is given", async () => {
  const app = Fastify();
  await underServeHttp(app, { host: "localhost" }, async ({ server }) => {
    await sleep(0.05);
    assert.deepEqual(app.addresses(), [server.address()]);
    assert.match(server.address().address, /^(127\.0\.0\.1|::1)$/);
  });
});

loopTest("a plugin, a port or a hook that fails is serveHttp's error, and onClose runs", async () => {
  const taken = createServer().listen(LOOPBACK);
  await once(taken, "listening");
  const log = [];
  const closing = () => Fastify().addHook("onClose", async () => log.push("onClose"));
  const broken = closing().register(async () => assert.fail("no database"));
  assert.equal((await thrownBy(aio.serveHttp(broken, LOOPBACK))).message, "no database");
  assert.equal(
    (await thrownBy(aio.serveHttp(closing(), { ...LOOPBACK, port: taken.address().port }))).code,
    "EADDRINUSE",
  );
  assert.equal((await thrownBy(aio.serveHttp(closing(), { ...LOOPBACK, port: 70000 }))).code, "ERR_SOCKET_BAD_PORT");
  await once(taken.close(), "close");
  const app = closing().addHook("onClose", async () => assert.fail("no flush"));
  await underServeHttp(app, {}, async ({ stop, task }) => {
    await stop();
    assert.equal(task.exception().message, "no flush");
  });
  assert.equal(log.length, 4);
});

loopTest("cancelled while its plugins load, it never listens", async () => {
  let finishLoading;
  const log = [];
  const app = loggingApp(log).register(() => new Promise((resolve) => (finishLoading = resolve)));
  const serving = aio.createTask(aio.serveHttp(app, LOOPBACK));
  await until(() => finishLoading);
  serving.cancel();
  await sleep(0.02);
  finishLoading();
  await aio.wait([serving]);
  await sleep(0.02);
  assert.deepEqual([app.server.listening, log.includes("onListen"), log.at(-1)], [false, false, "onClose"]);
});

for (const main of [
  "aio.serveHttp(app, address)",
  "async () => (aio.createTask(aio.serveHttp(app, address)), await aio.sleep(Infinity))",
]) {
  loopTest(`SIGTERM runs the hooks under run(${main})`, async () => {
    const program = script(
      `const address = { host: "127.0.0.1", port: 0 };
      const app = (await import("fastify")).default();
      app.addHook("onListen", async () => void process.kill(process.pid, "SIGTERM"));
      for (const hook of ["preClose", "onClose"]) app.addHook(hook, async () => console.log(await aio.sleep(0.02, hook)));
      await aio.run(${main});`,
      { timeout: 20_000 },
    );
    const { stdout, stderr, signal } = await program.ended;
    assert.deepEqual([stdout, stderr, signal], ["preClose\nonClose\n", "", "SIGTERM"]);
  });
}
