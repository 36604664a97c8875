// What the manual says in general terms, where neither an example nor the tests of one subject show the whole of it.
import assert from "node:assert/strict";
import { AsyncResource } from "node:async_hooks";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { createAdaptorServer } from "@hono/node-server";
import * as aio from "asyncio-ts";
import Bluebird from "bluebird";
import { Effect, Fiber } from "effect";
import * as effection from "effection";
import express from "express";
import Fastify from "fastify";
import { Hono } from "hono";
import ts from "typescript";
import { call as request } from "../http/node-client.js";
import { afterForeignCleanUp, deferred, stopsExactly } from "../support/cancellation.js";
import { loopTest, simTest } from "../support/harness.js";
import { ask, echo, LOOPBACK } from "../support/net.js";

const { cancellable, createTask, sleep } = aio;

simTest("the body of a task, timeout, group or lock may be a generator function", async () => {
  function* body() {
    return yield* sleep(1, "done");
  }
  const calls = [createTask(body), aio.timeout(5, body), aio.taskGroup(body), new aio.Lock().hold(body)];
  assert.deepEqual(await aio.gather(calls), ["done", "done", "done", "done"]);
});

simTest("a generator can wait for a promise only through cancellable", async () => {
  const viaStar = createTask(function* () {
    yield* Promise.resolve();
  });
  await assert.rejects(viaStar, TypeError);
  const viaYield = createTask(function* () {
    yield Promise.resolve();
  });
  await assert.rejects(viaYield, TypeError);
});

simTest("gather, race, shield, waitFor and ensureFuture take a promise, and can stop waiting for it", async () => {
  const forms = [
    async (promise) => (await aio.gather([promise]))[0],
    (promise) => aio.race([promise]),
    (promise) => aio.shield(promise),
    (promise) => aio.waitFor(promise, 60),
    (promise) => aio.ensureFuture(promise),
  ];
  for (const form of forms) {
    const { promise } = deferred();
    await assert.rejects(async () => await aio.timeout(1, () => form(promise)), aio.TimeoutError);

    assert.equal(await form(Promise.resolve("in time")), "in time");
  }
});

simTest("a server with no host is reached on the loopback, and from another machine", async ({ network }) => {
  const host = network.host("server");
  const server = await host.start(() => aio.startServer(echo, { port: 7 }));
  assert.equal(await network.host("client").start(() => ask({ host: "server", port: 7 }, "far")), "far");
  assert.equal(await host.start(() => ask({ host: "127.0.0.1", port: 7 }, "near")), "near");
  await server.shutdown();
});

const oldSource = "return async function () { await sleep(600); }";
const untraceable = {
  "a call that takes currentSignal()": () => nodeSleep(600_000, null, { signal: aio.currentSignal() }),
  "a promise with two awaiters": () => {
    const promise = Promise.resolve(sleep(600));
    promise.catch(() => {});
    return promise;
  },
  "a promise that is resolved by hand": () => new Promise((resolve, reject) => void sleep(600).then(resolve, reject)),
  "Bluebird's promise": () => Bluebird.resolve().then(AsyncResource.bind(() => sleep(600))),
  "Promise.any": () => Promise.any([sleep(600), sleep(600)]),
  "a function compiled for ES2016": new Function("sleep", ts.transpile(oldSource, { target: ts.ScriptTarget.ES2016 }))(
    sleep,
  ),
};
for (const [name, call] of Object.entries(untraceable)) {
  loopTest(`cancellable makes ${name} exact`, () =>
    stopsExactly((underWay) => (underWay(), cancellable(call)), afterForeignCleanUp),
  );
}

test("fetch sends nothing until it is awaited", async (context) => {
  const paths = [];
  const server = createServer(({ url }, response) => (paths.push(url), response.end())).listen(0, "127.0.0.1");
  context.after(() => server.close().closeAllConnections());
  await once(server, "listening");
  const get = (path) => aio.fetch(`http://127.0.0.1:${server.address().port}${path}`);
  const madeFirst = get("/made-first");
  await get("/awaited-first");
  assert.deepEqual(paths, ["/awaited-first"]);
  await madeFirst;
  assert.deepEqual(paths, ["/awaited-first", "/made-first"]);
});

test("Express, Fastify and Hono answer 500 for a request that is cancelled", async (context) => {
  context.mock.method(console, "error", () => {});
  async function route() {
    aio.currentTask().cancel();
    await sleep(600);
  }
  const fastify = await Fastify().get("/", route).ready();
  const servers = [
    createServer(express().set("env", "test").get("/", route)),
    fastify.server,
    createAdaptorServer(new Hono().get("/", route)),
  ];
  await aio.run(async () => {
    for (const server of servers) {
      createTask(aio.serveHttp(server, LOOPBACK));
      await once(server, "listening");
      assert.equal((await request(`http://127.0.0.1:${server.address().port}`)).status, 500);
    }
  });
});

// The README's table of alternatives. Each starts a generator, and gives the function that cancels it.
const peers = {
  Effect: {
    start(body) {
      const fiber = Effect.runFork(Effect.gen(body));
      return () => Effect.runPromise(Fiber.interrupt(fiber));
    },
    call: (work) => Effect.promise(work),
  },
  Effection: {
    start(body) {
      const task = effection.run(body);
      return () => task.halt();
    },
    *call(work) {
      return yield* effection.until(work(yield* effection.useAbortSignal()));
    },
  },
};
for (const [name, { start, call }] of Object.entries(peers)) {
  test(`in ${name} a catch does not see a cancellation, and an async function hears of it only by a signal`, async () => {
    const [began, gate, ended] = [deferred(), deferred(), deferred()];
    let caught = false;
    const cancel = start(function* () {
      try {
        yield* call(async (signal) => {
          began.resolve();
          await gate.promise;
          ended.resolve(signal.aborted);
        });
      } catch {
        caught = true;
      }
    });
    await began.promise;
    await cancel();
    gate.resolve();
    assert.deepEqual([await ended.promise, caught], [true, false]);
  });
}
