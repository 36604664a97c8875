import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { formatTaskTree } from "asyncio-ts/inspect";
import express from "express";
import Fastify from "fastify";
import { WebSocket, WebSocketServer } from "ws";
import { collectGarbage, onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { warningsOf } from "../support/warnings.js";
import { get, post, taskNamed, began, underServeHttp } from "./serving.js";

const { currentTask, sleep } = aio;

const outcomeOf = (work) =>
  Promise.resolve(work).then(
    () => "finished",
    (error) => error.name,
  );

onDrivers(REAL_DRIVERS, (it) => {
  it("a request is a task, named for its method and path", () =>
    underServeHttp(
      (request, response) => {
        request.url = "/rewritten";
        response.end(currentTask().getName());
      },
      {},
      async ({ dial }) => {
        const paths = ["/a/b?token=secret", "http://user:secret@host/a#b", `/${"x".repeat(300)}`];
        assert.deepEqual(await dial(...paths.map((path) => get(path))).answered(3), [
          "200 GET /a/b",
          "200 GET http://host/a",
          `200 GET /${"x".repeat(199)}...`,
        ]);
      },
    ));

  it("a task's name has no control characters", async () => {
    const names = [];
    const server = createServer((_request, response) => response.end(void names.push(currentTask().getName())));
    // Node's parser refuses them today, so they are put in just after it.
    const addControls = ({ request }) => (request.url += "\x1b[31m\n");
    subscribe("http.server.request.start", addControls);
    await underServeHttp(server, {}, ({ dial }) => dial(get("/a")).answered());
    unsubscribe("http.server.request.start", addControls);
    assert.deepEqual(names, ["GET /a\\u001b[31m\\u000a"]);
  });

  it("the task tree shows requests, and what they wait for", async () => {
    const gate = new aio.Event();
    const handler = async (request, response) => {
      await (request.url === "/library" ? gate.wait() : once(request.resume(), "end"));
      response.end();
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const clients = [dial(get("/library")), dial(post("/foreign", 1))];
      await Promise.all([began("GET /library"), began("POST /foreign")]);
      const tree = formatTaskTree();
      assert.match(tree, /HTTP requests on 127.0.0.1:\d+\n.*─ GET \/library .*Event/s);
      assert.match(tree, /POST \/foreign .*its response/);
      gate.set();
      await Promise.all([clients[0].answered(), clients[1].send("x").answered()]);
    });
  });

  it("it lasts until the response has ended and its waits are over", async () => {
    const gate = new aio.Event();
    let answer;
    const handler = async (request, response) => {
      if (request.url === "/late") return void (answer = () => response.end());
      response.end();
      await gate.wait();
      await sleep(0.001);
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      await dial(get("/early")).answered();
      dial(get("/late"));
      await began("GET /late");
      const tasks = [taskNamed("GET /early"), taskNamed("GET /late")];
      await sleep(0.02);
      assert.deepEqual(
        tasks.map((task) => task.done()),
        [false, false],
      );
      gate.set();
      answer();
      assert.deepEqual(await aio.gather(tasks), [undefined, undefined]);
    });
  });

  it("listeners of the request and the response run in its task", async () => {
    const seen = new Set();
    const handler = (request, response) => {
      const note = (event) => () => seen.add(`${request.url} ${event} in ${currentTask().getName()}`);
      request.on("data", note("data")).on("end", note("end"));
      request.on("end", () => aio.detached(() => response.end()));
      response.on("finish", note("finish")).on("close", note("close"));
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const client = dial(post("/a", 2), "x");
      await began("POST /a");
      await client.send("x", post("/b", 1), "x").answered(2);
      await until(() => seen.size >= 8);
    });
    const events = ["close", "data", "end", "finish"];
    assert.deepEqual(
      [...seen].sort(),
      ["/a", "/b"].flatMap((path) => events.map((event) => `${path} ${event} in POST ${path}`)),
    );
  });

  it("cancelling one touches no other, on its connection or not, and answers 503", async () => {
    const gate = new aio.Event();
    const handler = async (request, response) => {
      response.setHeader("set-cookie", request.url);
      await gate.wait();
      response.end(request.url);
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const [one, other] = [dial(get("/a"), get("/b"), get("/c")), dial(get("/d"))];
      await Promise.all([began("GET /c"), began("GET /d")]);
      const task = taskNamed("GET /b");
      task.cancel("enough");
      await sleep(0.01);
      gate.set();
      assert.deepEqual([await one.answered(3), await other.answered()], [["200 /a", "503", "200 /c"], ["200 /d"]]);
      await assert.rejects(task, { name: "CancelledError", message: /enough/ });
      assert.doesNotMatch(one.text, /cookie: \/b/);
      assert.equal((await one.send(get("/e")).answered(4))[3], "200 /e");
    });
  });

  it("a cancelled handler may clean up, and give its own answer", () =>
    underServeHttp(
      async (_request, response) => {
        await sleep(Infinity).catch(() => {});
        await sleep(0.01);
        await delay(20);
        response.end("cleaned up");
      },
      {},
      async ({ dial }) => {
        const client = dial(get("/"));
        await began("GET /");
        taskNamed("GET /").cancel();
        assert.deepEqual(await client.answered(), ["200 cleaned up"]);
      },
    ));

  it("a response that was cancelled half way does not look whole", () =>
    underServeHttp(
      async (_request, response) => {
        response.write("half");
        await sleep(Infinity);
      },
      {},
      async ({ dial }) => {
        const client = dial(get("/"));
        await until(() => client.text.includes("half"));
        taskNamed("GET /").cancel();
        await client.closed();
        assert.match(client.text, /half\r\n$/);
      },
    ));

  it("a handler on a foreign promise is cancelled at its next wait, and its late answer is harmless", async () => {
    let resume, outcome;
    const handler = async (_request, response) => {
      await new Promise((resolve) => (resume = resolve));
      const result = await outcomeOf(sleep(Infinity));
      response.setHeader("a", "b").writeHead(200).end("late");
      outcome = result;
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const client = dial(get("/"));
      await began("GET /");
      const task = taskNamed("GET /");
      task.cancel();
      assert.deepEqual(await client.answered(), ["503"]);
      await aio.wait([task]);
      resume();
      await until(() => outcome);
      assert.deepEqual([outcome, client.answers], ["CancelledError", ["503"]]);
    });
  });

  it("a pool that a cancelled request started does not cancel the requests that use it later", async () => {
    let resume, inPool;
    const handler = async (request, response) => {
      if (request.url === "/later") return inPool(async () => response.end(await outcomeOf(sleep(0.001))));
      inPool = AsyncLocalStorage.snapshot();
      await new Promise((resolve) => (resume = resolve));
      response.end();
    };
    await underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
      const leaver = dial(get("/first"));
      await began("GET /first");
      const task = taskNamed("GET /first");
      leaver.socket.destroy();
      await aio.wait([task]);
      resume();
      assert.deepEqual(await dial(get("/later")).answered(), ["200 finished"]);
    });
  });

  it("Express does not drop the next request when a cancelled one fails late", async () => {
    let resume;
    const app = express().set("env", "test");
    app.get("/a", async () => {
      await new Promise((resolve) => (resume = resolve));
      await sleep(Infinity);
    });
    app.get("/b", async (_request, response) => {
      resume();
      response.send(await sleep(0.02, "b"));
    });
    await underServeHttp(createServer(app), {}, async ({ dial }) => {
      const client = dial(get("/a"));
      await until(() => resume);
      taskNamed("GET /a").cancel();
      await client.answered();
      assert.deepEqual(await client.send(get("/b")).answered(2), ["503", "200 b"]);
    });
  });

  for (const [name, begin] of Object.entries({
    "a call that took its signal": () => delay(1e6, 0, { signal: aio.currentSignal() }),
    "a wait, beside a helper that dies of it": () => (void (async () => await sleep(Infinity))(), sleep(Infinity)),
    "a call that took its signal, beside such a helper": () => {
      void (async () => await sleep(Infinity))();
      return delay(1e6, 0, { signal: aio.currentSignal() });
    },
  })) {
    it(`a handler may clean up and answer after ${name}`, () =>
      underServeHttp(
        async (_request, response) => {
          await outcomeOf(begin());
          const outcome = await outcomeOf(sleep(0.001));
          response.end(await delay(30, outcome));
        },
        {},
        async ({ dial }) => {
          const client = dial(get("/"));
          await began("GET /");
          taskNamed("GET /").cancel();
          assert.deepEqual(await client.answered(), ["200 finished"]);
        },
      ));
  }

  for (const [name, call, error] of [
    ["the reading of an upload", (request) => text(request), "Error"],
    ["a call that took its signal", () => delay(1e6, 0, { signal: aio.currentSignal() }), "AbortError"],
  ]) {
    it(`a handler may clean up when its client's leaving fails ${name}`, async () => {
      const log = [];
      const handler = async (request) => log.push(await outcomeOf(call(request)), await outcomeOf(sleep(0.001)));
      await underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
        const client = dial(post("/", error === "Error" ? 2 : 1), "x");
        await began("POST /");
        client.socket.destroy();
        await until(() => log.length > 0);
      });
      assert.deepEqual(log, [error, "finished"]);
    });
  }

  it("the listeners of close may wait, though the client's leaving cancels the request", async () => {
    const log = [];
    const cleanUp = async () => log.push(`${currentTask().getName()} ${await outcomeOf(sleep(0.001))}`);
    const server = createServer((_request, response) => response.on("close", cleanUp));
    new WebSocketServer({ server }).on("connection", (socket) => socket.on("close", cleanUp));
    await underServeHttp(server, { cancelOnDisconnect: true }, async ({ dial, port }) => {
      const [client, webSocket] = [dial(get("/plain")), new WebSocket(`ws://127.0.0.1:${port}/chat`)];
      await Promise.all([began("GET /plain"), once(webSocket, "open")]);
      client.socket.destroy();
      webSocket.close();
      await until(() => log.length === 2);
    });
    assert.deepEqual(log.sort(), ["GET /chat finished", "GET /plain finished"]);
  });

  it("a timer that a handler sets does not keep its request alive", async () => {
    const [held, timers] = [[], []];
    const nothing = () => {};
    const handler = (request, response) => {
      held.push(new WeakRef(request), new WeakRef(response));
      timers.push(setTimeout(nothing, 1e6));
      response.end();
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      await dial(get("/"), get("/"), get("/")).answered(3);
      await collectGarbage();
      timers.forEach(clearTimeout);
      assert.equal(held.slice(0, 4).filter((each) => each.deref()).length, 0);
    });
  });

  it("a side wait does not use the handler's cancellation up", async () => {
    let resume;
    const log = [];
    async function heartbeat() {
      log.push(`heartbeat ${await outcomeOf(sleep(Infinity))}`);
    }
    async function handler(_request, response) {
      void heartbeat();
      await new Promise((resolve) => (resume = resolve));
      try {
        await sleep(Infinity);
      } finally {
        log.push(await sleep(0.001, "cleaned up"));
        response.end("cancelled");
      }
    }
    await underServeHttp(handler, {}, async ({ dial }) => {
      const client = dial(get("/"));
      await began("GET /");
      taskNamed("GET /").cancel();
      await until(() => log.length === 1);
      resume();
      assert.deepEqual([await client.answered(), log], [["200 cancelled"], ["heartbeat CancelledError", "cleaned up"]]);
    });
  });

  it("timeouts, groups and signals work in a handler, and a task that it makes outlives it", async () => {
    const log = [];
    let background;
    const handler = async (_request, response) => {
      background = aio.createTask(sleep(Infinity));
      log.push(await outcomeOf(aio.timeout(0.001, sleep(Infinity))));
      const child = async () => log.push(await outcomeOf(delay(1e6, 0, { signal: aio.currentSignal() })));
      log.push(await outcomeOf(aio.taskGroup((group) => void group.createTask(child))));
      response.end();
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const client = dial(get("/"));
      await until(() => log.length === 1);
      await sleep(0.005);
      taskNamed("GET /").cancel();
      await client.answered();
    });
    assert.deepEqual([log, background.cancel()], [["TimeoutError", "AbortError", "CancelledError"], true]);
  });

  for (const leave of ["destroy", "resetAndDestroy"]) {
    it(`with cancelOnDisconnect, a client's ${leave}() cancels its requests, and only those`, async () => {
      const [gate, log] = [new aio.Event(), []];
      const handler = async (request, response) => {
        log.push(`${request.url} ${await outcomeOf(gate.wait())}`);
        response.end();
      };
      await underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
        const [leaver, stayer] = [dial(get("/a"), get("/b")), dial(get("/c"))];
        await Promise.all([began("GET /b"), began("GET /c")]);
        leaver.socket[leave]();
        await until(() => log.length === 2);
        gate.set();
        await stayer.answered();
      });
      assert.deepEqual(log.sort(), ["/a CancelledError", "/b CancelledError", "/c finished"]);
    });
  }

  for (const [name, cancelOnDisconnect, answerFirst] of [
    ["by default, a client that leaves cancels nothing", undefined, false],
    ["a client that leaves after its answer cancels nothing", true, true],
  ]) {
    it(name, async () => {
      const [gate, log] = [new aio.Event(), []];
      const handler = async (request, response) => {
        request.socket.on("close", () => setImmediate(() => gate.set()));
        if (answerFirst) response.end();
        log.push(await outcomeOf(gate.wait()));
      };
      await underServeHttp(handler, { cancelOnDisconnect }, async ({ dial }) => {
        const client = dial(get("/"));
        await began("GET /");
        const task = taskNamed("GET /");
        if (answerFirst) await client.answered();
        client.socket.destroy();
        await task;
      });
      assert.deepEqual(log, ["finished"]);
    });
  }

  it("Express and Fastify stop work when their client leaves, without a warning", async () => {
    const log = [];
    const work = async () => {
      try {
        await aio.timeout("1h", () => sleep(Infinity));
      } finally {
        log.push(await sleep(0.001, "cleaned up"));
      }
    };
    const fastify = Fastify().get("/", work);
    await fastify.ready();
    const warnings = await warningsOf(async () => {
      for (const server of [createServer(express().set("env", "test").get("/", work)), fastify.server]) {
        await underServeHttp(server, { cancelOnDisconnect: true }, async ({ dial }) => {
          const client = dial(get("/"));
          await began("GET /");
          const task = taskNamed("GET /");
          client.socket.destroy();
          await assert.rejects(task, aio.CancelledError);
        });
      }
    });
    assert.deepEqual([log, warnings], [["cleaned up", "cleaned up"], []]);
  });

  it("an upgrade is a task for as long as its connection, and its messages run in it", async () => {
    const server = createServer();
    new WebSocketServer({ server }).on("connection", (socket) =>
      socket.on("message", async () => socket.send(await sleep(0.001, currentTask().getName()))),
    );
    await underServeHttp(server, {}, async ({ port }) => {
      const client = new WebSocket(`ws://127.0.0.1:${port}/chat?key=secret`);
      await once(client, "open");
      client.send("who?");
      assert.equal(String((await once(client, "message"))[0]), "GET /chat");
      const task = taskNamed("GET /chat");
      client.close();
      await task;
    });
  });

  it("an idle connection keeps no finished request alive", async () => {
    const held = [];
    const variable = new aio.ContextVar("payload");
    const handler = (_request, response) => {
      const payload = {};
      variable.set(payload);
      held.push(new WeakRef(payload));
      response.sendDate = false; // Node caches the date on a timer.
      response.end();
    };
    await underServeHttp(handler, {}, async ({ dial }) => {
      const client = dial();
      for (let count = 1; count <= 5; count++) await client.send(get("/")).answered(count);
      await collectGarbage();
      // Node's own keep-alive timer may hold the latest.
      assert.deepEqual(held.slice(0, -1).filter((each) => each.deref()).length, 0);
    });
  });
});
