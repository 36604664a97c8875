// Each request is a task: its context, its deadline, its cancellation and its failure.
import assert from "node:assert/strict";
import { AsyncLocalStorage } from "node:async_hooks";
import { setImmediate } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { published } from "../../support/channels.js";
import { thrownBy, until } from "../../support/harness.js";
import { aborted, began, feed, gate, get, onEngines, pathOf, post, taskNamed, tellPath } from "./serving.js";

const { currentTask, Event, sleep, timeRemaining } = aio;
/** Only `/slow` has a limit, so that a busy machine cannot time the other requests out. */
const timeout = (request) => (pathOf(request) === "/slow" ? "20ms" : undefined);
const stuckIfSlow = async (request) => (pathOf(request) === "/slow" && (await sleep(Infinity)), tellPath(request));

onEngines((it, serve, isOwn) => {
  it("each request has a task and a context of its own, also on one connection", async () => {
    const [user, tasks] = [new aio.ContextVar("user"), new Set()];
    user.set("the server's");
    const handler = async (request) => {
      const [task, inherited] = [currentTask(), user.get()];
      tasks.add(task);
      user.set(pathOf(request));
      await Promise.all([request.text(), setImmediate()]);
      const pull = (controller) => {
        controller.enqueue(Buffer.from(`${task.getName()}, ${inherited}, ${user.get()}, ${currentTask() === task}`));
        controller.close();
      };
      return new Response(new ReadableStream({ pull }, { highWaterMark: 0 }));
    };
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(get("/a?secret"), post("/b", 1));
      await client.answered();
      assert.deepEqual(await client.send("x", get("/c")).answered(3), [
        "200 GET /a, the server's, /a, true",
        "200 POST /b, the server's, /b, true",
        "200 GET /c, the server's, /c, true",
      ]);
      await aio.gather([...tasks]);
    });
    assert.deepEqual([tasks.size, user.get()], [3, "the server's"]);
  });

  // Before Node 24 it is seen, under Node's own server too.
  if (Number.parseInt(process.versions.node) >= 24)
    it("a store that one request enters is not seen by the next", () => {
      const storage = new AsyncLocalStorage();
      const handler = (request) => {
        const before = storage.getStore();
        storage.enterWith(pathOf(request));
        return new Response(String(before));
      };
      return serve(handler, {}, async ({ dial }) => {
        const client = dial();
        for (const path of ["/a", "/b"]) await client.ask(get(path));
        await dial().ask(get("/other"));
        await client.send(get("/c"), get("/d")).answered(4);
        storage.disable();
        assert.deepEqual(client.answers, Array(4).fill("200 undefined"));
      });
    });

  it("a handler may give a call of the library's, which then runs in its task", () =>
    serve(
      () => aio.timeout("1h", async () => (await sleep(0), new Response(currentTask().getName()))),
      {},
      async ({ dial }) => assert.deepEqual(await dial(get("/a")).answered(), ["200 GET /a"]),
    ));

  it("a handler that fails gives 500 and one report, and the connection goes on", async ({ takeReports }) => {
    const error = new Error("a secret");
    const ways = {
      "/throws": () => assert.fail(error),
      "/rejects": () => setImmediate().then(() => Promise.reject(error)),
      "/nothing": () => Promise.reject(undefined),
      "/timeout": () => aio.timeout(0, sleep(Infinity)),
    };
    await serve(
      (request) => (ways[pathOf(request)] ?? tellPath)(request),
      {},
      async ({ dial }) => {
        const client = dial(...[...Object.keys(ways), "/fine"].map((path) => get(path)));
        assert.deepEqual(await client.answered(5), ["500", "500", "500", "500", "200 /fine"]);
        assert.doesNotMatch(client.text, /secret/);
      },
    );
    const reports = takeReports();
    assert.deepEqual(
      reports.map(({ task, exception }) => `${task.getName()} ${exception === error || exception?.name}`),
      ["GET /throws true", "GET /rejects true", "GET /nothing undefined", "GET /timeout TimeoutError"],
    );
  });

  it("a failure after the client has left is still reported", async ({ takeReports }) => {
    const error = new Error("a fault of the program's");
    const handler = async ({ signal }) => assert.fail((await aborted(signal), error));
    await serve(handler, {}, async ({ dial }) => {
      const { socket } = dial(get("/"));
      await began("GET /");
      socket.destroy();
      const reports = [];
      await until(() => reports.push(...takeReports()) > 0);
      assert.deepEqual([reports.length, reports[0].exception], [1, error]);
    });
  });

  it("at the deadline the client gets 504 while the handler cleans up, and the connection goes on", async () => {
    const [cleanup, log] = [new Event(), []];
    const handler = async (request) => {
      if (pathOf(request) === "/slow") {
        const error = await thrownBy(sleep(Infinity));
        log.push(error.reason, error.message, aio.isCancellation(request.signal.reason));
        await cleanup.wait();
      }
      return tellPath(request);
    };
    const expired = await published("deadline:expired", () =>
      serve(handler, { timeout }, async ({ dial }) => {
        const client = dial(get("/a"), get("/slow"), get("/b"));
        assert.deepEqual(await client.answered(3), ["200 /a", "504", "200 /b"]);
        const task = taskNamed("GET /slow");
        cleanup.set();
        assert.equal((await thrownBy(task)).reason, "timeout");
        assert.equal((await client.ask(get("/c"))).body, "/c");
      }),
    );
    assert.deepEqual(log, ["timeout", "the request timed out after 20 ms", true]);
    assert.deepEqual(
      expired.map(({ timeout, request }) => [timeout, request instanceof Request, request.url]),
      [[0.02, true, "http://test/slow"]],
    );
  });

  it("the deadline stops work that was given the request's signal, with no report", async () => {
    const ended = gate();
    const handler = ({ signal }) => aborted(signal).then(() => (ended.open(), signal.throwIfAborted()));
    await serve(handler, { timeout: "5ms" }, async ({ dial }) => {
      assert.deepEqual(await dial(get("/")).answered(), ["504"]);
      await ended;
    });
  });

  it("a late answer is dropped, and its stream cancelled", async () => {
    const [foreign, late] = [gate(), feed()];
    const handler = (request) => (pathOf(request) === "/slow" ? foreign : tellPath(request));
    await serve(handler, { timeout }, async ({ dial }) => {
      const client = dial(get("/slow"));
      await client.answered();
      foreign.open(new Response(late.stream));
      await late.cancelled;
      assert.deepEqual(await client.send(get("/a", "Connection: close")).closed(), ["504", "200 /a"]);
    });
  });

  it("the deadline breaks a response that has begun, and cancels its stream", async () => {
    const { stream, write, cancelled } = feed();
    write("part");
    await serve(
      () => new Response(stream),
      { timeout },
      async ({ dial }) => {
        const client = dial(get("/slow"));
        assert.deepEqual(await client.closed(), []);
        assert.match(client.text, /^HTTP\/1\.1 200 [^]*part\r\n$/);
        assert.equal((await cancelled)?.reason, "timeout");
      },
    );
  });

  it("the deadline ends the reading of a body that never comes, and its connection", async () => {
    const failure = gate();
    const handler = (request) => request.text().catch((error) => assert.fail((failure.open(error), error)));
    await serve(handler, { timeout }, async ({ dial }) => {
      assert.deepEqual(await dial(post("/slow", 10), "part").closed(), ["504"]);
      assert.ok((await failure) instanceof Error);
    });
  });

  it("a handler that swallows its deadline is stopped after the grace", async () => {
    let task;
    const handler = async () => {
      task = currentTask();
      await sleep(Infinity).catch(() => {});
      await sleep(Infinity);
    };
    await serve(handler, { timeout, grace: "20ms" }, async ({ dial }) => {
      assert.deepEqual(await dial(get("/slow")).answered(), ["504"]);
      assert.equal((await thrownBy(task)).reason, "timeout");
    });
  });

  it("the deadline stops a handler whose client has left", async () => {
    const stopped = gate();
    let client;
    const handler = () => (
      client.socket.destroy(),
      sleep(Infinity).catch((error) => assert.fail((stopped.open(error), error)))
    );
    await serve(handler, { timeout }, async ({ dial }) => {
      client = dial(get("/slow"));
      assert.equal((await stopped).reason, "timeout");
    });
  });

  it("timeoutHeader can only shorten the timeout", () =>
    serve(
      async (request) => (await stuckIfSlow(request), new Response(String(Math.ceil(timeRemaining() / 600)))),
      { timeout: "1h", timeoutHeader: "X-Left" },
      async ({ dial }) => {
        const client = dial(get("/"), ...[600_000, 9_000_000, "soon", -1].map((left) => get("/", `x-left: ${left}`)));
        await client.send(get("/slow", "X-LEFT: 1")).answered(6);
        assert.deepEqual(client.answers, ["200 6", "200 1", "200 6", "200 6", "200 6", "504"]);
      },
    ));

  it("a timeout function that fails is reported, and its request served", async ({ takeReports }) => {
    await serve(tellPath, { timeout: () => "soon" }, async ({ dial }) =>
      assert.deepEqual(await dial(get("/a")).answered(), ["200 /a"]),
    );
    assert.deepEqual(
      takeReports().map(({ message }) => /timeout function/.test(message)),
      [true],
    );
  });

  it("a request whose task is cancelled gets 503, and no other is touched", () =>
    serve(stuckIfSlow, {}, async ({ dial }) => {
      const client = dial(get("/slow"), get("/b"));
      await began("GET /slow");
      taskNamed("GET /slow").cancel();
      assert.deepEqual(await client.answered(2), ["503", "200 /b"]);
    }));

  for (const reason of ["timeout", "disconnect", "cancel"])
    it(`a ${reason} stops the waits that feed a response's stream, with no report`, async () => {
      const stopped = gate();
      async function* ticks() {
        yield Buffer.from("tick");
        await sleep(Infinity).catch((error) => assert.fail((stopped.open(error.reason), error)));
      }
      const handler = () => new Response(ReadableStream.from(ticks()));
      await serve(handler, { timeout, cancelOnDisconnect: true }, async ({ dial }) => {
        const client = dial(get(reason === "timeout" ? "/slow" : "/"));
        if (reason !== "timeout") await client.received("tick");
        if (reason === "disconnect") client.socket.destroy();
        if (reason === "cancel") taskNamed("GET /").cancel();
        assert.equal(await stopped, reason);
        if (reason === "cancel") assert.deepEqual(await client.closed(), []);
      });
    });

  it("a request that ignores its cancellation is answered for, and its connection goes on", async () => {
    const foreign = gate();
    const handler = (request) => (pathOf(request) === "/foreign" ? foreign : tellPath(request));
    await serve(handler, {}, async ({ dial }) => {
      const client = dial(get("/foreign"), get("/b"));
      await began("GET /foreign");
      taskNamed("GET /foreign").cancel();
      assert.deepEqual(await client.answered(2), ["503", "200 /b"]);
      foreign.open(new Response("late"));
      assert.deepEqual(await client.send(get("/c", "Connection: close")).closed(), ["503", "200 /b", "200 /c"]);
    });
  });

  for (const leave of ["end", "resetAndDestroy"])
    for (const cancelOnDisconnect of [true, false])
      it(`a client's ${leave}() aborts the signal, and ${cancelOnDisconnect ? "cancels" : "spares"} the task`, async () => {
        const [release, outcome, signals] = [new Event(), gate(), []];
        const handler = async (request) => {
          signals.push(request.signal);
          outcome.open(await release.wait().catch(({ reason }) => reason));
          return tellPath(request);
        };
        await serve(handler, { cancelOnDisconnect }, async ({ dial }) => {
          const { socket } = dial(get("/a"), get("/never"));
          await began("GET /a");
          socket[leave]();
          await aborted(signals[0]);
          if (!cancelOnDisconnect) release.set();
          assert.equal(await outcome, cancelOnDisconnect ? "disconnect" : true);
        });
        assert.equal(signals.length, 1);
      });

  it("cancelOnDisconnect spares what goes on after a whole answer", async () => {
    const release = new Event();
    let after;
    const handler = (request) => ((after = release.wait().then(String, ({ reason }) => reason)), tellPath(request));
    await serve(handler, { cancelOnDisconnect: true }, async ({ dial }) => {
      await dial(get("/", "Connection: close")).closed();
      await dial().ask("nonsense\r\n\r\n");
      release.set();
      assert.equal(await after, "true");
    });
  });

  // Node's server can only be paused outright.
  if (isOwn)
    it("a client that leaves with pipelined requests waiting is noticed", async () => {
      await serve(stuckIfSlow, { cancelOnDisconnect: true }, async ({ dial }) => {
        const { socket } = dial(get("/slow"), get("/a").repeat(10));
        await began("GET /slow");
        const task = taskNamed("GET /slow");
        socket.end();
        assert.equal((await thrownBy(task)).reason, "disconnect");
      });
    });
});
