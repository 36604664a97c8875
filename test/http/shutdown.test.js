// Unless a test says otherwise the grace is an hour, so a shutdown that waits for a timer fails it.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { connect } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { WebSocket, WebSocketServer } from "ws";
import { onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { script } from "../support/programs.js";
import { warningsOf } from "../support/warnings.js";
import { call } from "./node-client.js";
import { get, post, began, underServeHttp } from "./serving.js";

const { sleep } = aio;
const patient = (handler) => Object.assign(createServer(handler), { keepAliveTimeout: 3_600_000 });

onDrivers(REAL_DRIVERS, (it, driver) => {
  it("requests in progress are answered, and the last says that the connection closes", async () => {
    const gate = new aio.Event();
    const server = patient(async ({ url }, response) => (await gate.wait(), response.end(url)));
    await underServeHttp(server, {}, async ({ dial, port, stop }) => {
      const client = dial(get("/a"), get("/b"));
      await began("GET /b");
      const stopped = stop();
      await until(() => !server.listening);
      await assert.rejects(once(connect(port, "127.0.0.1"), "connect"), { code: "ECONNREFUSED" });
      gate.set();
      await Promise.all([stopped, client.closed()]);
      assert.deepEqual(client.answers, ["200 /a", "200 /b"]);
      assert.deepEqual(client.text.match(/(?<=Connection: )\S+/g), ["keep-alive", "close"]);
    });
  });

  it("idle connections, silent ones and those that were in mid-response do not hold it up", async () => {
    const gate = new aio.Event();
    const server = patient(async ({ url }, response) => {
      response.setHeader("content-length", 2).write("a");
      if (url === "/slow") await gate.wait();
      response.end("b");
    });
    await underServeHttp(server, {}, async ({ dial, stop }) => {
      const clients = [dial(get("/")), dial(get("/slow")), dial()];
      await Promise.all([clients[0].answered(), began("GET /slow")]);
      const stopped = stop();
      await clients[0].closed();
      gate.set();
      await Promise.all([stopped, ...clients.map((client) => client.closed())]);
      assert.deepEqual(clients[1].answers, ["200 ab"]);
    });
  });

  for (const when of ["before", "during"])
    it(`a client that sends on, unaware, can still read the answer that it got ${when} shutdown`, async () => {
      const gate = new aio.Event();
      const reached = [];
      const server = patient(async ({ url }, response) => (reached.push(url), await gate.wait(), response.end("kept")));
      await underServeHttp(server, {}, async ({ port, stop }) => {
        const client = connect({ host: "127.0.0.1", port, noDelay: true, allowHalfOpen: true }).setEncoding("latin1");
        const send = (path) => new Promise((resolve) => client.write(get(path), resolve));
        let text = "";
        const errors = [];
        client.on("data", (chunk) => (text += chunk)).on("error", (error) => errors.push(error.code));
        const ended = once(client, "end");
        await send("/first");
        await began("GET /first");
        if (when === "before") (gate.set(), await once(client, "data"));
        const stopped = stop();
        await until(() => !server.listening);
        gate.set();
        await ended;
        // A closed socket would answer the first of these with a reset, which fails the next.
        for (const path of ["/second", "/third"]) await send(path);
        await stopped; // The client never closes, and does not hold it up.
        client.destroy();
        assert.deepEqual([errors, reached, text.slice(-4)], [[], ["/first"], "kept"]);
      });
    });

  it("a client that was answered a moment ago has its next request answered, as its last", async () => {
    const server = patient(({ url }, response) => response.end(url));
    await underServeHttp(server, {}, async ({ dial, stop, task }) => {
      const client = dial(get("/a"));
      await client.answered();
      // This pause has it waited for longer than a busy machine could delay its next request.
      await sleep(0.5);
      client.send(get("/b")).socket.once("data", () => task.cancel());
      await until(() => !server.listening);
      await delay(20);
      await Promise.all([client.send(get("/c")).closed(), stop()]);
      assert.deepEqual(client.answers, ["200 /a", "200 /b", "200 /c"]);
      assert.deepEqual(client.text.match(/(?<=Connection: )\S+/g), ["keep-alive", "keep-alive", "close"]);
    });
  });

  for (const [when, close] of Object.entries({
    "in its callback": (server) => new Promise((resolve) => server.close(resolve)),
    "straight after": (server) => void server.close(),
  }))
    for (const how of ["listen", "serveHttp"])
      for (const inProgress of when === "straight after" ? [false, true] : [false])
        it(`a server stays up that ${how} starts again ${when} close()${inProgress ? ", in mid-request" : ""}`, async () => {
          const gate = new aio.Event();
          const server = patient(async ({ url }, response) =>
            response.end(url === "/" ? "ok" : `${await gate.wait()}`),
          );
          await underServeHttp(server, {}, async ({ dial, task }) => {
            const old = inProgress && dial(get("/held"));
            if (old) await began("GET /held");
            const closing = close(server);
            if (closing) await closing;
            const listening = once(server, "listening");
            const again =
              how === "listen"
                ? void server.listen(LOOPBACK)
                : aio.createTask(aio.serveHttp(server, LOOPBACK), { eagerStart: true });
            await listening;
            gate.set();
            await task;
            assert.equal((await call(`http://127.0.0.1:${server.address().port}/`)).status, 200);
            if (old) assert.deepEqual(await old.send(get("/")).answered(2), ["200 true", "200 ok"]);
            assert.notEqual(again?.done(), true);
            await once(server.close(), "close");
            await again;
          });
        });

  for (const grace of ["1h", "10ms"])
    it(`an async callback of close() is waited for during the grace of ${grace}, and never cancelled`, async () => {
      const log = [];
      const server = patient((_request, response) => {
        server.close(async () => log.push(await sleep(0.3, "finished").catch(String)));
        response.setHeader("connection", "close").end();
      });
      await underServeHttp(server, { grace }, async ({ dial, task }) => {
        dial(get("/"));
        await task;
        log.push("returned");
        await until(() => log.length === 2);
      });
      assert.deepEqual(grace === "1h" ? log : log.toSorted(), ["finished", "returned"]);
    });

  it("a request that has only begun to arrive is answered", async () => {
    const server = patient((request, response) => request.resume().on("end", () => response.end("whole")));
    await underServeHttp(server, {}, async ({ dial, stop }) => {
      const clients = [dial("GET / HTTP/1.1\r\n"), dial(post("/", 2), "x")];
      await began("POST /");
      const stopped = stop();
      await delay(300);
      clients[0].send("Host: test\r\n\r\n");
      clients[1].send("x");
      await Promise.all([stopped, ...clients.map((client) => client.closed())]);
      assert.deepEqual(
        clients.flatMap((client) => client.answers),
        ["200 whole", "200 whole"],
      );
    });
  });

  it("clients that the kernel has accepted are answered", () =>
    underServeHttp(
      patient((_request, response) => response.end("ok")),
      {},
      async ({ dial, stop }) => {
        const clients = Array.from({ length: 20 }, () => dial(get("/")));
        await new Promise(process.nextTick);
        await Promise.all([stop(), ...clients.map((client) => client.closed())]);
        assert.deepEqual(
          clients.flatMap((client) => client.answers),
          Array(20).fill("200 ok"),
        );
      },
    ));

  it("a large answer reaches a slow reader whole", () =>
    underServeHttp(
      patient((_request, response) => response.end(Buffer.alloc(16 << 20, "x"))),
      {},
      async ({ dial, stop }) => {
        const client = dial(get("/"));
        client.socket.pause();
        await began("GET /");
        const stopped = stop();
        await delay(50);
        client.socket.resume();
        await Promise.all([stopped, client.closed()]);
        assert.equal(client.text.split("\r\n\r\n")[1].length, 16 << 20);
      },
    ));

  for (const [grace, seconds, expected] of [
    ["1h", 0.05, "finished"],
    [0.05, Infinity, "CancelledError"],
  ]) {
    it(`work that goes on after its answer has the grace too: ${expected}`, async () => {
      const log = [];
      const handler = async ({ url }, response) => {
        response.end();
        if (url === "/after-a-gap") await delay(5);
        log.push(await sleep(seconds, "finished").catch((error) => error.name));
      };
      await underServeHttp(handler, { grace }, async ({ dial, stop }) => {
        await dial(get("/"), get("/after-a-gap")).answered(2);
        await delay(20);
        await stop();
        assert.deepEqual(log, [expected, expected]);
      });
    });
  }

  it("a WebSocket's handler is cancelled first, and says goodbye", async () => {
    const server = createServer();
    new WebSocketServer({ server }).on("connection", async (socket, { url }) => {
      if (url === "/no-handler") return;
      try {
        await sleep(Infinity);
      } finally {
        if (url === "/slowly") socket.send(await sleep(0.15, "bye"));
        socket.close(1001);
      }
    });
    await underServeHttp(server, {}, async ({ port, stop }) => {
      const clients = ["/", "/slowly", "/no-handler"].map((path) => new WebSocket(`ws://127.0.0.1:${port}${path}`));
      await Promise.all(clients.map((client) => once(client, "open")));
      const heard = [once(clients[1], "message"), ...clients.map((client) => once(client, "close"))];
      await stop();
      assert.deepEqual(
        (await Promise.all(heard)).map(([first]) => String(first)),
        ["bye", "1001", "1001", "1006"],
      );
    });
  });

  it("a request that was cancelled before is cancelled again after the grace, with no false warning", async () => {
    const log = [];
    const handler = async () => {
      for (let round = 0; round < 2; round++) log.push(await sleep(Infinity).catch((error) => error.message));
      if (driver === "node") await sleep(1.3);
    };
    const warnings = await warningsOf(() =>
      underServeHttp(handler, { grace: 0.02, cancelOnDisconnect: true }, async ({ dial }) => {
        const client = dial(get("/"));
        await began("GET /");
        client.socket.destroy();
        await until(() => log.length === 1);
      }),
    );
    assert.deepEqual([log, warnings], [["the client has gone", "the server is shutting down"], []]);
  });

  it("a connection is idle after an answer of Node's own, and after a stray line break", () =>
    underServeHttp(
      patient((_request, response) => response.end()),
      {},
      async ({ dial, stop }) => {
        const clients = [dial(get("/", "Expect: more")), dial(get("/"))];
        await Promise.all([until(() => clients[0].text.includes("417")), clients[1].answered()]);
        clients[1].send("\r\n");
        await Promise.all([stop(), ...clients.map((client) => client.closed())]);
      },
    ));

  it("a server can be served again, and can listen by itself afterwards", async () => {
    const server = createServer((_request, response) => response.end(aio.currentTask()?.getName()));
    for (const path of ["/first", "/second"]) {
      await underServeHttp(server, {}, async ({ dial }) =>
        assert.deepEqual(await dial(get(path)).answered(), [`200 GET ${path}`]),
      );
    }
    await once(server.listen(0, "127.0.0.1"), "listening");
    const { body } = await call(`http://127.0.0.1:${server.address().port}/`);
    await once(server.close(), "close");
    assert.equal(String(body), aio.currentTask().getName());
  });

  it("a handler may stop its own server", async () => {
    let serving;
    const handler = async (_request, response) => {
      serving.cancel();
      response.end(await sleep(0.02, "last"));
    };
    await underServeHttp(handler, {}, async ({ dial, task }) => {
      serving = task;
      assert.deepEqual(await dial(get("/")).answered(), ["200 last"]);
      await aio.wait([task]);
    });
  });

  const listen = `await once(server.listen(address), "listening")`;
  const PROGRAMS = {
    "run(serveHttp())": `await aio.run(aio.serveHttp(server, address))`,
    "a task that is left when run() ends": `await aio.run(async () => {
      aio.createTask(aio.serveHttp(server, address));
      await aio.sleep(Infinity);
    })`,
    "serveHttp under runForever": `await aio.runForever(async function* () {
      aio.createTask(aio.serveHttp(server, address));
      yield;
    })`,
    "listen() under runForever": `await aio.runForever(async function* () {
      ${listen};
      yield;
      await once(server.close(), "close");
    })`,
    "listen() in a block under runForever": `await aio.runForever(async function* () {
      await aio.timeout(10, async () => ${listen});
      yield;
      await once(server.close(), "close");
    })`,
  };
  for (const [name, main] of Object.entries(PROGRAMS)) {
    it(`SIGTERM lets a request finish: ${name}`, async () => {
      const program = script(
        `import { once } from "node:events";
        const address = { host: "127.0.0.1", port: 0 };
        const server = (await import("node:http")).createServer(async (_request, response) => {
          process.kill(process.pid, "SIGTERM");
          response.end(await aio.timeout(10, () => aio.createTask(aio.sleep(0.2, "finished"))));
        });
        server.on("listening", () => console.log(server.address().port + "."));
        ${main}`,
        { env: { ASYNCIO_DRIVER: driver }, timeout: 20_000 },
      );
      const [, port] = await program.saw(/(\d+)\./);
      assert.equal(String((await call(`http://127.0.0.1:${port}/`)).body), "finished");
      const { stderr, signal } = await program.ended;
      assert.deepEqual([stderr, signal === "SIGKILL"], ["", false]);
    });
  }

  it("leaving run() waits for the cleanup of a request whose grace is over", async () => {
    const program = script(
      `const [began, cleaning] = [new aio.Event(), new aio.Event()];
      const server = (await import("node:http")).createServer(async () => {
        try {
          began.set();
          await aio.sleep(Infinity);
        } finally {
          cleaning.set();
          console.log(await aio.sleep(0.05, "cleaned up"));
        }
      });
      server.on("listening", () => fetch("http://127.0.0.1:" + server.address().port).catch(() => {}));
      await aio.run(async () => {
        const serving = aio.createTask(aio.serveHttp(server, { host: "127.0.0.1", port: 0, grace: 0.01 }));
        await began.wait();
        serving.cancel();
        await cleaning.wait();
      });`,
      { env: { ASYNCIO_DRIVER: driver }, timeout: 20_000 },
    );
    const { stdout, stderr } = await program.ended;
    assert.deepEqual([stdout, stderr], ["cleaned up\n", ""]);
  });

  it("runForever cancels the requests that its generator leaves, and waits for their cleanup", async () => {
    const program = script(
      `const server = (await import("node:http")).createServer(async (_request, response) => {
        process.kill(process.pid, "SIGTERM");
        try {
          await aio.sleep(Infinity);
        } finally {
          response.end(await aio.sleep(0.05, "cleaned up"));
        }
      });
      await aio.runForever(async function* () {
        server.listen(0, "127.0.0.1", () => console.log(server.address().port + "."));
        yield;
        server.close();
      });`,
      { env: { ASYNCIO_DRIVER: driver }, timeout: 20_000 },
    );
    const [, port] = await program.saw(/(\d+)\./);
    assert.equal(String((await call(`http://127.0.0.1:${port}/`)).body), "cleaned up");
    const { code, stderr } = await program.ended;
    assert.deepEqual([code, stderr], [0, ""]);
  });
});
