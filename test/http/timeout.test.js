import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import { createReadStream } from "node:fs";
import { createServer } from "node:http";
import { PassThrough, Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { mock } from "node:test";
import { setTimeout as delay } from "node:timers/promises";
import { createAdaptorServer } from "@hono/node-server";
import * as aio from "asyncio-ts";
import express from "express";
import Fastify from "fastify";
import { Hono } from "hono";
import { WebSocket, WebSocketServer } from "ws";
import { loopTest, onDrivers, REAL_DRIVERS, simTest, thrownBy, until } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { began, get, post, taskNamed, underServeHttp } from "./serving.js";

const { sleep, timeRemaining } = aio;
/** Only `/slow` has a limit, so that a busy machine cannot time the other requests out. */
const timeout = ({ url }) => (url.startsWith("/slow") ? "30ms" : undefined);

function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

onDrivers(REAL_DRIVERS, (it) => {
  it("the client gets 504 while the handler cleans up, and the connection goes on", async () => {
    const [cleanup, log] = [new aio.Event(), []];
    const handler = async ({ url }, response) => {
      response.setHeader("set-cookie", url);
      if (url === "/slow") {
        log.push(await sleep(Infinity).catch((error) => `${error.reason}: ${error.message}`));
        await cleanup.wait();
      }
      response.end(url);
    };
    await underServeHttp(handler, { timeout }, async ({ dial }) => {
      const client = dial(get("/a"), get("/slow"), get("/b"));
      assert.deepEqual(await client.answered(3), ["200 /a", "504", "200 /b"]);
      const task = taskNamed("GET /slow");
      cleanup.set();
      assert.equal((await thrownBy(task)).reason, "timeout");
      assert.deepEqual(await client.send(get("/c")).answered(4), ["200 /a", "504", "200 /b", "200 /c"]);
      assert.doesNotMatch(client.text, /\/slow/);
    });
    assert.deepEqual(log, ["timeout: the request timed out after 30 ms"]);
  });

  it("a shutdown waits for a handler that is still on a foreign promise after its 504", async () => {
    const [foreign, log] = [gate(), []];
    const handler = async (_request, response) => {
      await foreign;
      log.push("handler");
      response.writeHead(200).end("late");
    };
    await underServeHttp(handler, { timeout }, async ({ dial, stop }) => {
      const client = dial(get("/slow"));
      assert.deepEqual(await client.answered(), ["504"]);
      const stopped = stop().then(() => log.push("stopped"));
      await client.closed();
      await sleep(0.05);
      foreign.open();
      await stopped;
    });
    assert.deepEqual(log, ["handler", "stopped"]);
  });

  it("a handler that dies of the cancellation does not hold a shutdown up", () =>
    underServeHttp(
      async () => await sleep(Infinity),
      { timeout },
      async ({ dial }) => assert.deepEqual(await dial(get("/slow")).answered(), ["504"]),
    ));

  it("after the grace every wait throws, and a handler that never answers is given up", async () => {
    let [caught, done] = [0, false];
    const handler = async () => {
      while (caught < 5) await sleep(Infinity).catch(() => (caught++, aio.currentTask()?.uncancel()));
      done = true;
    };
    await underServeHttp(handler, { timeout, grace: "20ms" }, async ({ dial }) => {
      assert.deepEqual(await dial(get("/slow")).answered(), ["504"]);
      await until(() => done && !taskNamed("GET /slow"));
    });
  });

  it("a streamed body that is not whole in time loses its connection", async () => {
    let reason;
    const handler = async (_request, response) => {
      response.write("half");
      reason = await sleep(Infinity).catch((error) => error.reason);
      response.end("rest");
    };
    await underServeHttp(handler, { timeout }, async ({ dial }) => {
      const client = dial(get("/slow"));
      await client.closed();
      await until(() => reason);
      assert.deepEqual([reason, client.text.endsWith("half\r\n")], ["timeout", true]);
    });
  });

  const WHOLE = {
    "end()": (response) => response.end("ok"),
    "all of its Content-Length": (response) => response.writeHead(200, { "Content-Length": 2 }).write("6f6b", "hex"),
    "the head of a 204": (response) => response.writeHead(204).flushHeaders(),
  };
  for (const [name, answer] of Object.entries(WHOLE)) {
    it(`neither the deadline nor the client's leaving cancels the work after ${name}`, async () => {
      const [left, log] = [new aio.Event(), []];
      const handler = async (request, response) => {
        request.socket.on("close", () => left.set());
        answer(response);
        log.push(timeRemaining(), await sleep("80ms", "slept"), await left.wait(), await sleep(0.01, "finished"));
        response.end();
      };
      await underServeHttp(handler, { timeout, cancelOnDisconnect: true }, async ({ dial }) => {
        const client = dial(get("/slow"));
        await until(() => client.text.includes("\r\n\r\n"));
        await sleep("100ms");
        assert.equal(client.socket.closed, false);
        client.socket.destroy();
        await until(() => log.length > 0);
      });
      assert.deepEqual(log, [Infinity, "slept", true, "finished"]);
    });
  }

  it("a client that leaves one byte short of its Content-Length still cancels", async () => {
    let reason;
    const handler = async (_request, response) => {
      response.setHeader("content-length", 3).write("é");
      reason = await sleep(Infinity).catch((error) => error.reason);
    };
    await underServeHttp(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
      const client = dial(get("/"));
      await until(() => client.text);
      client.socket.destroy();
      await until(() => reason === "disconnect");
    });
  });

  it("the deadline still stops a handler whose client has left", async () => {
    const left = gate();
    let [outcome, started] = [];
    const handler = async (_request, response) => {
      started = true;
      response.on("close", () => setTimeout(left.open, 20));
      await left;
      outcome = await sleep(Infinity).catch((error) => error.reason);
      response.end();
    };
    await underServeHttp(handler, { timeout: "300ms" }, async ({ dial }) => {
      const client = dial(get("/"));
      await until(() => started);
      client.socket.destroy();
      await until(() => outcome);
    });
    assert.equal(outcome, "timeout");
  });

  it("an event stream that is never ended does not outlast its client by its whole timeout", () =>
    underServeHttp(
      (_request, response) => response.write("data: hello\n\n"),
      { timeout: "1h" },
      async ({ dial }) => {
        const client = dial(get("/"));
        await until(() => client.text);
        const task = taskNamed("GET /");
        client.socket.destroy();
        assert.equal(await task, undefined);
      },
    ));

  it("an upload that is too slow gets 504, its connection closes, and its reader fails", async () => {
    let outcome;
    const handler = async (request, response) => {
      outcome = await text(request).catch((error) => error.code);
      response.end();
    };
    await underServeHttp(handler, { timeout }, async ({ dial }) => {
      const client = dial(post("/slow", 10), "x");
      await client.closed();
      await until(() => outcome);
      assert.deepEqual([client.answers, outcome], [["504"], "ECONNRESET"]);
      assert.match(client.text, /Connection: close/);
    });
  });

  it("an upgrade has no deadline", async () => {
    const server = createServer();
    new WebSocketServer({ server }).on("connection", async (socket) =>
      socket.send(await sleep(0.1, `${timeRemaining()}`)),
    );
    await underServeHttp(server, { timeout: "10ms" }, async ({ port }) => {
      const client = new WebSocket(`ws://127.0.0.1:${port}/`);
      assert.equal(String((await once(client, "message"))[0]), "Infinity");
      await once(client.close() ?? client, "close");
    });
  });
});

loopTest("the header only shortens, and is ignored unless it is a plain number", async () => {
  const handler = (_request, response) => response.end(`${Math.round(timeRemaining() / 100)}`);
  const ignored = ["", "soon", "-1", "1e5", "0x10", "Infinity", "NaN", "5 s", "1,2", "9".repeat(400), "2000000"];
  await underServeHttp(handler, { timeout: 1000, timeoutHeader: "X-Timeout-Ms" }, async ({ dial }) => {
    const values = ["300000", "200000.5", ...ignored];
    const answers = await dial(...values.map((value) => get("/", `x-timeout-MS: ${value}`))).answered(values.length);
    assert.deepEqual(answers, ["200 3", "200 2", ...ignored.map(() => "200 10")]);
  });
  await underServeHttp(handler, { timeoutHeader: "x-left" }, async ({ dial }) => {
    const answers = await dial(get("/"), get("/", "x-left: 100000"), get("/", "x-left: 99999999")).answered(3);
    assert.deepEqual(answers, ["200 Infinity", "200 1", "200 Infinity"]);
  });
});

loopTest("a loop that computes sees the deadline pass, and its partial result is not sent", () =>
  underServeHttp(
    (_request, response) => {
      while (!aio.isCancelled());
      response.end("partial");
    },
    { timeout },
    async ({ dial }) => assert.deepEqual(await dial(get("/slow")).answered(), ["504"]),
  ),
);

loopTest("child tasks and inner timeouts see the deadline, and end cancelled", async () => {
  const log = [];
  const child = async () => (log.push(timeRemaining() <= 0.03), await sleep(Infinity));
  const handler = async (_request, response) => {
    const error = await thrownBy(aio.timeout("1h", () => aio.taskGroup((group) => void group.createTask(child))));
    response.end(void log.push(error.name, error.reason));
  };
  await underServeHttp(handler, { timeout: "30ms" }, async ({ dial }) => {
    await dial(get("/")).answered();
    await until(() => log.length >= 2);
  });
  assert.deepEqual(log.slice(-2), ["CancelledError", "timeout"]);
  assert.ok(!log.includes(false));
});

loopTest("bad options fail at once, and a timeout function that fails is reported", async ({ takeReports }) => {
  for (const [options, message] of [
    [{ timeout: "soon" }, /^RangeError: the timeout of serveHttp\(\) is wrong: .*"250ms"/],
    [{ timeout: {} }, /^TypeError: the timeout of serveHttp\(\) is wrong/],
    [{ timeout: 0 }, /leave it out for no limit/],
    [{ timeoutHeader: "x timeout" }, /timeoutHeader must be a header's name/],
    [{ timeoutHeader: true }, /timeoutHeader must be a header's name/],
  ])
    assert.match(String(await thrownBy(aio.serveHttp(createServer(), { ...LOOPBACK, ...options }))), message);
  const faulty = ({ url }) => (url === "/throws" ? assert.fail("no route") : "later");
  await underServeHttp(
    (_request, response) => response.end("ok"),
    { timeout: faulty },
    async ({ dial }) => assert.deepEqual(await dial(get("/throws"), get("/")).answered(2), ["200 ok", "200 ok"]),
  );
  const [first, second] = takeReports().map(({ exception }) => exception.message);
  assert.equal(first, "no route");
  assert.match(second, /result of the timeout function is wrong: 'later' is not a duration/);
});

loopTest("middleware that delays end() does not delay the 504, and the access log has 504", async () => {
  const statuses = [];
  const handler = async (_request, response) => {
    response.end = () => response;
    response.on("finish", () => statuses.push(response.headersSent && response.statusCode));
    await sleep(Infinity).catch(() => (response.statusCode = 500));
    response.end();
  };
  await underServeHttp(handler, { timeout }, async ({ dial }) => {
    assert.deepEqual(await dial(get("/slow")).answered(), ["504"]);
    await until(() => statuses.length > 0);
  });
  assert.deepEqual(statuses, [504]);
});

for (const [name, answer] of Object.entries({
  end: async (response, foreign) => response.end(await foreign),
  setHeader: async (response, foreign) => response.setHeader("etag", await foreign).end(),
  writeHead: async (response, foreign) => response.writeHead(200, { etag: await foreign }).end("late"),
})) {
  loopTest(`a late ${name}() is harmless, though it was looked up before the deadline`, async () => {
    const foreign = gate();
    const handler = ({ url }, response) => (url === "/slow" ? answer(response, foreign) : response.end("next"));
    await underServeHttp(handler, { timeout }, async ({ dial }) => {
      const client = dial(get("/slow"));
      await client.answered();
      const task = taskNamed("GET /slow");
      foreign.open("late");
      await aio.wait([task]);
      assert.deepEqual(await client.send(get("/")).answered(2), ["504", "200 next"]);
      assert.doesNotMatch(client.text, /late/);
    });
  });
}

const LATE_WRITERS = {
  "end(callback)": (response) => new Promise((resolve) => response.end("late", resolve)),
  async "a loop that waits for drain"(response) {
    const loop = async () => {
      for (;;) if (!response.write("more")) await once(response, "drain");
    };
    assert.ok(aio.isCancellation(await thrownBy(loop())));
  },
  async "a write's callback"(response) {
    assert.ok(aio.isCancellation(await new Promise((resolve) => response.write("more", resolve))));
  },
  async "a pipeline from an endless source"(response) {
    const source = new Readable({ read: () => source.push("more") });
    await pipeline(source, response).catch(() => {});
    source.destroy();
  },
  async "a piped file"(response) {
    const file = createReadStream(process.execPath);
    file.pipe(response);
    await once(file, "close");
  },
  async "a piped source that others share"(response) {
    const shared = new PassThrough();
    shared.pipe(response);
    await delay(1);
    const whole = text(shared.pipe(new PassThrough()));
    for (const part of ["a", "b"]) await delay(1, shared.write(part));
    shared.end();
    assert.equal(await whole, "ab");
  },
};
for (const [name, write] of Object.entries(LATE_WRITERS)) {
  for (const status of ["504", "503"]) {
    loopTest(`after the library's ${status}, ${name} comes to an end`, async () => {
      const [foreign, ended] = [gate(), gate()];
      const handler = async (_request, response) => {
        await foreign;
        ended.open(write(response).finally(() => response.end()));
      };
      await underServeHttp(handler, { timeout }, async ({ dial }) => {
        const client = dial(get(status === "504" ? "/slow" : "/"));
        if (status === "503") (await began("GET /"), taskNamed("GET /").cancel());
        await client.answered();
        foreign.open();
        await aio.waitFor(ended, 20);
        assert.match(client.text, new RegExp(`^HTTP/1.1 ${status} [^]*\r\n\r\n$`));
      });
    });
  }
}

/** Each gives a server whose `/slow` does `work`. */
const FRAMEWORKS = {
  Express: (work) =>
    createServer(express().use(express().get("/slow", async (_, response) => response.json(await work())))),
  async Fastify(work, lines) {
    const stream = { write: (line) => lines.push(JSON.parse(line)) };
    const app = Fastify({ logger: { stream } }).get("/slow", work);
    await app.ready();
    return app.server;
  },
  Hono: (work) => createAdaptorServer(new Hono().get("/slow", async (context) => context.json(await work()))),
};
const WORK = {
  "answers late": (foreign) => foreign.then(() => ({ late: true })),
  "is cancelled": async () => await sleep(Infinity),
  "fails with a wrapped cancellation": () =>
    sleep(Infinity).catch((cause) => Promise.reject(new Error("query", { cause }))),
  "has a bug": () => sleep(Infinity).catch(() => assert.fail("a bug")),
};
for (const [framework, make] of Object.entries(FRAMEWORKS)) {
  for (const [name, work] of Object.entries(WORK)) {
    // Hono's default error handler cannot be reached from its server.
    const logged = name === "has a bug" || (framework === "Hono" && name !== "answers late") ? 3 : 0;
    loopTest(`${framework} logs ${logged} errors for 3 requests whose handler ${name}`, async () => {
      const [foreign, lines] = [gate(), []];
      const printed = mock.method(console, "error", () => {});
      await underServeHttp(await make(async () => await work(foreign), lines), { timeout }, async ({ dial }) => {
        const client = dial();
        for (const count of [1, 2, 3]) await client.send(get("/slow")).answered(count);
        foreign.open();
        await until(() => !taskNamed("GET /slow"));
        await delay(5);
        assert.deepEqual([client.answers, client.socket.closed], [["504", "504", "504"], false]);
      }).finally(() => printed.mock.restore());
      assert.equal(printed.mock.callCount() + lines.filter(({ level }) => level > 30).length, logged);
      const completed = lines.filter(({ msg }) => msg === "request completed").map(({ res }) => res.statusCode);
      assert.deepEqual(completed, framework === "Fastify" ? [504, 504, 504] : []);
    });
  }
}

loopTest("a deadline that expires is published, and one that does not is not", async () => {
  const events = [];
  const note = ({ name, timeout, request }) => events.push([name, Number(timeout.toFixed(3)), request?.url]);
  const handler = async ({ url }, response) => response.end(url === "/slow" ? await sleep(Infinity) : "ok");
  subscribe("asyncio-ts:deadline:expired", note);
  await aio.timeout("1h", sleep(0.001));
  await thrownBy(aio.timeout("5ms", sleep(Infinity), { name: "report" }));
  await underServeHttp(handler, { timeout }, ({ dial }) => dial(get("/"), get("/slow")).answered(2));
  unsubscribe("asyncio-ts:deadline:expired", note);
  assert.deepEqual(events, [
    ["report", 0.005, undefined],
    [undefined, 0.03, "/slow"],
  ]);
});

simTest(
  "in a simulation, the 504 comes exactly at the deadline",
  async ({ loop }) => {
    const server = createServer(async (_request, response) => response.end(await delay(3_600_000, "late")));
    const serving = aio.createTask(aio.serveHttp(server, { port: 80, timeout: "90s" }));
    await once(server, "listening");
    const start = loop.time();
    const { status } = await fetch("http://localhost/");
    assert.deepEqual([status, Math.round(loop.time() - start)], [504, 90]);
    serving.cancel();
    await aio.wait([serving]);
  },
  { intercept: true },
);
