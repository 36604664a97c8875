import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { describe, test } from "node:test";
import { Worker } from "node:worker_threads";
import * as aio from "asyncio-ts";
import { isFree } from "../fixtures/jobs/traffic.js";
import { hasEpoll, loopTest, onDrivers, REAL_DRIVERS, until } from "../support/harness.js";
import { awkward, sharedFlags } from "../support/jobs.js";
import { LOOPBACK, using } from "../support/net.js";
import { script } from "../support/programs.js";
import { killThreads } from "../support/thread-programs.js";

const needsEpoll = { skip: !hasEpoll && "needs Linux and koffi" };
const KILLS = process.env.TEST_FULL ? 12 : 6;
const trafficUrl = JSON.stringify(new URL("../fixtures/jobs/traffic.js", import.meta.url));

/** The source of a Worker that runs `body(aio, post)`. */
function workerSource(body) {
  return `const post = (value) => require("node:worker_threads").parentPort.postMessage(value);
    import(${JSON.stringify(import.meta.resolve("asyncio-ts"))}).then((aio) => (${body})(aio, post));`;
}

function mappedRings() {
  return existsSync("/proc/self/maps") ? readFileSync("/proc/self/maps", "utf8").split("[io_uring]").length - 1 : 0;
}

onDrivers(REAL_DRIVERS, (it, driver) => {
  const env = { ASYNCIO_DRIVER: driver };

  test("Workers that end at random moments leave the process whole", () => killThreads("worker", KILLS, env));
  test("pool threads that end at random moments leave the process whole", () => killThreads("pool", 2 * KILLS, env));

  test("a Worker that opens a server and runs out of work just ends", async () => {
    const source = workerSource(async (aio) =>
      (await aio.startServer(() => {}, { host: "127.0.0.1", port: 0 })).close(),
    );
    const program = `const { Worker } = await import("node:worker_threads");
      new Worker(${JSON.stringify(source)}, { eval: true, execArgv: [] }).on("exit", console.log);`;
    assert.deepEqual(await script(program, { env }).ended, { code: 0, signal: null, stdout: "0\n", stderr: "" });
  });

  test("the process can exit while pool threads are taking up their sockets", async () => {
    const program = `const state = new Int32Array(new SharedArrayBuffer(4));
      const pool = new aio.ThreadPoolExecutor({ maxWorkers: 2 });
      for (const _ of [1, 2]) pool.submit(aio.threadFunction(${trafficUrl}, "traffic"), state, "none", 0);
      setInterval(() => state[0] === 1 && setTimeout(() => process.exit(7), Math.random() * 20), 1);`;
    for (let round = 0; round < 4; round++) {
      assert.deepEqual(await script(program, { env }).ended, { code: 7, signal: null, stdout: "", stderr: "" });
    }
  });

  it("a pool's thread keeps the driver", () =>
    using(new aio.LoopPool({ size: 1, driver }), async (pool) => {
      assert.equal(await pool.createTask(awkward("driverName")), driver);
    }));

  it("a killed pool thread leaves no port, descriptor or ring", async () => {
    const [rings, flags] = [mappedRings(), sharedFlags()];
    let held;
    await using(new aio.ThreadPoolExecutor({ terminateOnCancel: true }), async (threads) => {
      const before = process.env.ASYNCIO_DRIVER;
      process.env.ASYNCIO_DRIVER = driver; // A thread takes a copy of the environment as it starts.
      const future = threads.submit(awkward("holdEverything"), flags);
      if (before === undefined) delete process.env.ASYNCIO_DRIVER;
      else process.env.ASYNCIO_DRIVER = before;
      await until(() => flags[0] === 1);
      // Each of the two loops maps its ring twice, and libuv may map one of its own.
      held = [mappedRings() - rings >= 4, await isFree(flags[1])];
      future.cancel();
    });
    assert.deepEqual(held, [driver === "uring", false]);
    assert.deepEqual([mappedRings() - rings, await isFree(flags[1])], [0, true]);
  });
});

describe("a socket that a pool's thread took over", needsEpoll, () => {
  loopTest("is closed when the thread is killed, as are its pairs and accepted ones", async () => {
    const [listener, flags] = [new aio.Socket(), sharedFlags()];
    listener.bind(LOOPBACK);
    listener.listen();
    const { port } = listener.getSockName();
    await using(new aio.ThreadPoolExecutor({ terminateOnCancel: true }), async (threads) => {
      const future = threads.submit(awkward("holdRawSockets"), flags, listener.detach());
      await until(() => flags[0] === 1);
      future.cancel();
    });
    assert.ok(await isFree(port));
  });

  loopTest("is forgotten once its number stands for another", async () => {
    const first = new aio.Socket();
    const fd = first.fileno();
    const later = [];
    await using(new aio.ThreadPoolExecutor(), async (threads) => {
      await aio.wrapFuture(threads.submit(awkward("wrapSocket"), fd));
      first.close();
      do later.push(new aio.Socket());
      while (later.at(-1).fileno() < fd);
    });
    for (const socket of later) {
      assert.equal(socket.getOption("noDelay"), 1);
      socket.close();
    }
  });
});

describe("a Worker of the program's own", () => {
  const serve = async (aio, post) => {
    const server = await aio.startServer(() => {}, { host: "127.0.0.1", port: 0 });
    post([server.addresses[0].port, aio.getEventLoop().driverName]);
  };
  const serveInPool = async (aio, post) => {
    const pool = new aio.LoopPool({ size: 1 });
    const job = (name) => aio.threadFunction(process.env.JOBS, name);
    const server = await pool.serve(job("driverName"), { host: "127.0.0.1", port: 0 });
    post([server.addresses[0].port, await pool.createTask(job("driverName"))]);
  };
  const bindRawSocket = (aio, post) => {
    const first = new aio.Socket();
    const moved = new aio.Socket({ fd: first.detach() });
    const sameSocket = moved.getOption("noDelay") === 1;
    moved.close();
    const socket = new aio.Socket();
    socket.bind({ host: "127.0.0.1", port: 0 });
    socket.listen();
    aio.getEventLoop().addReader(socket.fileno(), () => {});
    post([socket.getSockName().port, sameSocket && aio.getEventLoop().driverName]);
  };

  for (const [name, body, options] of [
    ["a server", serve],
    ["a LoopPool's server", serveInPool],
    ["a raw socket", bindRawSocket, needsEpoll],
  ]) {
    loopTest(
      `gives up the port of ${name} when it is terminated`,
      async () => {
        const env = { ...process.env, ASYNCIO_DRIVER: "linux", JOBS: awkward("driverName").moduleUrl };
        const worker = new Worker(workerSource(body), { eval: true, env });
        const [[port, driver]] = await once(worker, "message");
        const freeBefore = await isFree(port);
        await worker.terminate();
        assert.deepEqual([driver, freeBefore, await isFree(port)], ["node", false, true]);
      },
      options,
    );
  }

  loopTest("is warned when it asks for a driver that it cannot have", async () => {
    const body = (aio, post) => {
      process.removeAllListeners("warning").on("warning", ({ code }) => post([code, loop.driverName]));
      const loop = aio.newEventLoop({ driver: "epoll" });
    };
    const worker = new Worker(workerSource(body), { eval: true });
    const [[heard]] = await Promise.all([once(worker, "message"), once(worker, "exit")]);
    assert.deepEqual(heard, ["ASYNCIO_WORKER_DRIVER", "node"]);
  });
});

loopTest("a pool made inside a pool's thread uses the portable driver", async () => {
  assert.equal(await aio.toThread(awkward("driverOfInnerPool")), "node");
});
