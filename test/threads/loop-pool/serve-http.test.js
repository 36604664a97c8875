import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";
import { describe, test } from "node:test";
import { BroadcastChannel, isMainThread, setEnvironmentData } from "node:worker_threads";
import * as aio from "asyncio-ts";
import { WebSocket } from "ws";
import { call, open } from "../../http/node-client.js";
import { loopTest, onDrivers, REAL_DRIVERS, thrownBy, until } from "../../support/harness.js";
import { sharedFlags } from "../../support/jobs.js";
import { closedPort, LOOPBACK, pattern, using } from "../../support/net.js";
import { ca, scratchFolder, script } from "../../support/programs.js";

const { createTask, LoopPool, openConnection, sleep, wait } = aio;

const appsUrl = new URL("../../fixtures/jobs/http-apps.js", import.meta.url);
const app = (name) => aio.threadFunction(appsUrl, name);
const TLS = { ca, servername: "localhost" };
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, i) => make(i)));
const outcomeOf = (answer) =>
  answer.then(
    ({ json }) => json(),
    ({ code }) => code,
  );
const assertRefused = (port) => assert.rejects(openConnection({ ...LOOPBACK, port }), { code: "ECONNREFUSED" });

/** Calls `body` with a pool, and with the means to hear from its applications and to let them go on. */
async function withPool(options, body) {
  const [calls, released] = [sharedFlags(), sharedFlags()];
  setEnvironmentData("calls", calls);
  setEnvironmentData("release", released);
  const channel = new BroadcastChannel("http-apps");
  const news = [];
  channel.onmessage = ({ data }) => news.push(data);
  const heard = (what, count = 1) => until(() => news.filter((each) => each === what).length === count);
  const release = () => (Atomics.store(released, 0, 1), Atomics.notify(released, 0));
  try {
    await using(new LoopPool({ size: 2, ...options }), (pool) => body({ pool, calls, news, heard, release }));
  } finally {
    channel.close();
  }
}

function clientsOf(server, secure) {
  const { port } = server.addresses[0];
  const url = `${secure ? "https" : "http"}://127.0.0.1:${port}`;
  return {
    port,
    url,
    get: (path, options) => call(url + path, { ...TLS, ...options }),
    keepAlive: (options) => new (secure ? https : http).Agent({ keepAlive: true, ...options }),
    async webSocket() {
      const socket = new WebSocket(url.replace("http", "ws"), TLS);
      await once(socket, "open");
      return socket;
    },
  };
}

const ENDINGS = {
  "server.shutdown()": ({ server }) => server.shutdown(),
  "disposing of the server": ({ server }) => server[Symbol.asyncDispose](),
  async "cancelling serveForever()"({ server }) {
    const serving = createTask(server.serveForever(), { eagerStart: true });
    serving.cancel();
    await wait([serving]);
    assert.ok(serving.cancelled());
  },
  "pool.shutdown()": ({ pool }) => pool.shutdown(),
  "disposing of the pool": ({ pool }) => pool[Symbol.asyncDispose](),
};

function defineTests(it, driver) {
  const serving = (name, { size = 2, ...options }, body) =>
    withPool({ driver, size }, (tools) =>
      using(tools.pool.serveHttp(app(name), { ...LOOPBACK, ...options }), (server) =>
        body({ ...tools, server, ...clientsOf(server, name === "https") }),
      ),
    );

  it("Express, Fastify and Hono each answer from every thread, on one port", () =>
    withPool({ driver }, async ({ pool }) => {
      for (const name of ["express", "fastify", "hono"]) {
        await using(pool.serveHttp(app(name), LOOPBACK), async (server) => {
          const { get, keepAlive } = clientsOf(server);
          const post = { method: "POST", headers: { "content-type": "application/json" }, agent: keepAlive() };
          const answers = await times(6, (i) => outcomeOf(get("/", { ...post, body: `[${i}]` })));
          answers.forEach(({ got, ip }, i) => assert.deepEqual([got, ip], [[i], "127.0.0.1"]));
          assert.equal(new Set(answers.map(({ threadId }) => threadId)).size, 2, name);
        });
      }
    }));

  it("a request's timeout is a duration, a job or a header, but no plain function", async () => {
    for (const options of [{ timeout: "20ms" }, { timeout: app("timeoutOfRequest") }, { timeoutHeader: "x-left" }]) {
      await serving("http", { size: 1, ...options }, async ({ get, pool }) => {
        assert.equal((await get("/stuck", { headers: { "x-left": 20 } })).status, 504);
        const error = await thrownBy(pool.serveHttp(app("http"), { ...LOOPBACK, timeout: () => 1 }));
        assert.match(error.message, /a function cannot cross threads/);
      });
    }
  });

  it("a job may give a Fastify instance, whose hooks then run on every thread", () =>
    serving("fastifyInstance", { grace: "100ms" }, async ({ get, server, news, heard }) => {
      await heard("onListen", 2);
      assert.equal((await get("/")).status, 200);
      const stuck = outcomeOf(get("/stuck"));
      await heard("stuck began");
      await server.shutdown();
      await Promise.all([stuck, heard("stuck cancelled"), heard("preClose", 2), heard("onClose", 2)]);
      assert.ok(news.indexOf("stuck cancelled") < news.lastIndexOf("onClose"));
    }));

  for (const scheme of ["http", "https"]) {
    it(`${scheme}: addresses, large bodies, a context for each request, and ws from every thread`, () =>
      serving(scheme, {}, async ({ get, url, port, keepAlive, webSocket, heard }) => {
        await heard("listening", 2);
        const sockets = await times(4, webSocket);
        const echoes = await times(
          4,
          async (i) => (sockets[i].send("hi"), `${(await once(sockets[i], "message"))[0]}`),
        );
        assert.equal(new Set(echoes).size, 2);
        for (const echo of echoes) assert.match(echo, /^\d+ hi$/);

        const response = await open(`${url}/addresses`, TLS);
        const { localPort } = response.socket;
        assert.deepEqual(JSON.parse((await response.toArray()).join("")), {
          remote: ["127.0.0.1", localPort, "IPv4"],
          local: ["127.0.0.1", port],
          server: { address: "127.0.0.1", family: "IPv4", port },
        });

        const body = pattern(3_000_000);
        assert.ok((await get("/echo", { method: "POST", body })).body.equals(body));

        const agent = keepAlive({ maxSockets: 4 });
        const users = await times(20, (i) => outcomeOf(get("/user", { agent, headers: { user: `user ${i}` } })));
        users.forEach((seen, i) => assert.deepEqual(seen, ["nobody", `user ${i}`, "GET /user"]));
      }));

    it(`${scheme}: cancelOnDisconnect cancels the request of a client that leaves`, () =>
      serving(scheme, { cancelOnDisconnect: true, size: 1 }, async ({ get, heard, release }) => {
        const leaving = new AbortController();
        const answers = [get("/held"), get("/stuck", { signal: leaving.signal })].map(outcomeOf);
        await heard("held began");
        await heard("stuck began");
        leaving.abort();
        await heard("stuck cancelled");
        release();
        assert.deepEqual(await Promise.all(answers), ["finished", "ABORT_ERR"]);
      }));

    for (const [name, end] of Object.entries(ENDINGS)) {
      if (scheme === "https" && !name.endsWith(".shutdown()")) continue;
      it(`${scheme}: ${name} cancels upgrades, lets requests finish, and waits for no idle client`, () =>
        serving(scheme, { grace: "1h" }, async (tools) => {
          const { get, port, keepAlive, webSocket, heard, release } = tools;
          await times(2, () => get("/", { agent: keepAlive() }));
          const goodbyes = (await times(2, webSocket)).map((socket) => once(socket, "close"));
          const answers = times(2, () => outcomeOf(get("/held", { agent: keepAlive() })));
          await heard("held began", 2);
          const ending = createTask(async () => await end(tools));
          assert.deepEqual((await Promise.all(goodbyes)).map(String), ["1001,goodbye", "1001,goodbye"]);
          await assertRefused(port);
          await sleep(0.3); // Longer than a connection with no request is spared.
          assert.equal(ending.done(), false);
          release();
          assert.deepEqual(await answers, ["finished", "finished"]);
          await ending;
          await heard("closed", 2);
        }));
    }
  }

  for (const [name, end] of Object.entries(ENDINGS)) {
    it(`${name} cancels the requests that outlast the grace`, () =>
      serving("http", { grace: "30ms", size: 1 }, async (tools) => {
        const answer = outcomeOf(tools.get("/stuck"));
        await tools.heard("stuck began");
        await end(tools);
        assert.equal(await answer, "ECONNRESET");
        await tools.heard("stuck cancelled");
      }));

    if (!name.endsWith(".shutdown()")) continue;
    it(`${name} under keep-alive load answers every request that a handler began`, () =>
      serving("http", { grace: "1h" }, async (tools) => {
        let answered = 0;
        const load = times(30, async () => {
          const agent = tools.keepAlive();
          while (typeof (await outcomeOf(tools.get("/count", { agent }))) === "number") answered++;
        });
        await until(() => answered > 300);
        await end(tools);
        await load;
        assert.equal(answered, tools.calls[0]);
      }));

    it(`${name} answers every client that is still in the backlog`, () =>
      serving("http", { grace: "1h" }, async (tools) => {
        const sent = join(scratchFolder(), "sent");
        const clients = script(`
          import { connect } from "node:net";
          import { text } from "node:stream/consumers";
          const sockets = Array.from({ length: 200 }, () => connect(${tools.port}, "127.0.0.1"));
          const answers = sockets.map((socket) => text(socket).catch((error) => error.code));
          const request = "GET /user HTTP/1.1\\r\\nHost: a\\r\\nUser: a\\r\\n\\r\\n";
          await Promise.all(sockets.map((socket) => new Promise((sent) => socket.write(request, sent))));
          (await import("node:fs")).writeFileSync(${JSON.stringify(sent)}, "");
          console.log((await Promise.all(answers)).filter((answer) => answer.endsWith('"GET /user"]')).length);`);
        // This thread is held still meanwhile, so that they are all in the kernel's backlog.
        for (let tries = 0; tries < 3000 && !existsSync(sent); tries++) Atomics.wait(sharedFlags(), 0, 0, 10);
        await end(tools);
        assert.equal((await clients.ended).stdout, "200\n");
      }));
  }

  it("without cancelOnDisconnect a request outlives its client, until shutdown({ grace }) cancels it", () =>
    serving("http", { grace: "1h", size: 1 }, async ({ server, get, heard, news }) => {
      const leaving = new AbortController();
      const answer = outcomeOf(get("/stuck", { signal: leaving.signal }));
      await heard("stuck began");
      leaving.abort();
      await answer;
      await get("/user", { headers: { user: "later" } });
      assert.ok(!news.includes("stuck cancelled"));
      await server.shutdown({ grace: "30ms" });
      await heard("stuck cancelled");
    }));

  it("pool.shutdown() cancels an application's other tasks only after its requests", () =>
    serving("withHelper", { size: 1 }, async ({ pool, get, webSocket, heard, release }) => {
      const goodbye = once(await webSocket(), "close");
      const answer = outcomeOf(get("/held"));
      await heard("held began");
      const ending = pool.shutdown();
      await goodbye;
      await sleep(0.05);
      release();
      assert.equal(await answer, "finished");
      await ending;
    }));

  it("an application that closes its server closes it on every thread, and requests finish", () =>
    serving("http", { grace: "1h" }, async ({ server, get, port, keepAlive, heard, release }) => {
      await times(4, () => get("/", { agent: keepAlive() }));
      const answers = times(2, () => outcomeOf(get("/held")));
      await heard("held began", 2);
      assert.equal(await outcomeOf(get("/close")), "closing");
      await until(() => !server.isServing());
      await assertRefused(port);
      release();
      assert.deepEqual(await answers, ["finished", "finished"]);
      await server.waitClosed();
      await heard("closed", 2);
    }));

  it("a thread that a handler's exception kills is replaced, and serves again", ({ takeReports }) =>
    serving("http", {}, async ({ get, keepAlive }) => {
      const threads = () => times(4, () => outcomeOf(get("/", { agent: keepAlive() })));
      const before = new Set(await threads());
      assert.equal(await outcomeOf(get("/throw")), "ECONNRESET");
      const reports = [];
      await until(() => reports.push(...takeReports()) === 1);
      assert.match(reports[0].exception.message, /crashed: Error: handler bug/);
      const after = new Set([...(await threads()), ...(await threads())]);
      assert.deepEqual([after.size, new Set([...before, ...after]).size], [2, 3]);
    }));

  it("a new thread whose job fails is reported, and the next one serves", ({ takeReports }) =>
    serving("throwsOnSecondCall", { size: 1 }, async ({ get }) => {
      const reports = [];
      await outcomeOf(get("/throw"));
      await until(() => reports.push(...takeReports()) === 1);
      assert.equal(await outcomeOf(get("/")), "ECONNRESET");
      await until(() => reports.push(...takeReports()) === 3);
      assert.equal(reports[1].exception.message, "no database");
      assert.equal((await get("/")).status, 200);
    }));

  /** Kills the only thread, and leaves a request with a new one whose job has not returned. */
  const whileReplacing = (takeReports, grace, body) =>
    serving("stallsOnSecondCall", { size: 1, grace }, async (tools) => {
      await outcomeOf(tools.get("/throw"));
      await until(() => takeReports().length === 1);
      const answer = outcomeOf(tools.get("/"));
      await tools.heard("job began");
      await body(tools, answer);
    });

  for (const name of ["server.shutdown()", "pool.shutdown()"]) {
    it(`${name} lets a new thread get ready and answer`, ({ takeReports }) =>
      whileReplacing(takeReports, "1h", async (tools, answer) => {
        const ending = createTask(async () => await ENDINGS[name](tools));
        await sleep(0.05);
        tools.release();
        assert.equal(typeof (await answer), "number");
        await ending;
      }));

    it(`${name} does not wait past the grace for a new thread`, ({ takeReports }) =>
      whileReplacing(takeReports, "30ms", async (tools, answer) => {
        await ENDINGS[name](tools);
        assert.equal(await answer, "ECONNRESET");
      }));
  }

  it("a job that goes wrong is an error, and leaves nothing listening", () =>
    withPool({ driver }, async ({ pool, heard }) => {
      const port = await closedPort();
      for (const [name, expected] of [
        ["throwsOnSecondCall", /^RangeError: no database/],
        ["missing", /no export 'missing'/],
        ["returnsNothing", /^TypeError: returnsNothing must return a node:http server, not undefined/],
        ["returnsExpressApp", /must return a node:http server.*http.createServer\(app\)/s],
        ["closesAtOnce", /^RuntimeError: the server of closesAtOnce was closed before it could serve/],
      ]) {
        assert.match(String(await thrownBy(pool.serveHttp(app(name), { ...LOOPBACK, port }))), expected);
        await assertRefused(port);
      }
      await heard("closed");
    }));

  for (const [name, size] of [
    ["listens", 1],
    ["beginsToListen", 2],
  ]) {
    it(`a job that ${name} is an error, and its own port is closed`, async () => {
      const port = await closedPort();
      setEnvironmentData("port", port);
      await withPool({ driver, size }, async ({ pool }) => {
        await assert.rejects(pool.serveHttp(app(name), LOOPBACK), /must not call listen\(\)/);
        await sleep(0.05);
        await assertRefused(port);
      });
    });
  }

  it("a taken port is an error, and so is a tls option", () =>
    serving("http", { size: 1 }, async ({ pool, port, get }) => {
      await assert.rejects(pool.serveHttp(app("http"), { ...LOOPBACK, port }), { code: "EADDRINUSE" });
      await assert.rejects(pool.serveHttp(app("http"), { ...LOOPBACK, tls: {} }), /return a node:https server/);
      assert.equal((await get("/")).status, 200);
    }));

  it("cancelling the start cancels the job, and leaves nothing listening", () =>
    withPool({ driver }, async ({ pool, heard }) => {
      const port = await closedPort();
      const starting = createTask(pool.serveHttp(app("stallsOnSecondCall"), { ...LOOPBACK, port }));
      await heard("job began");
      await heard("listening");
      starting.cancel();
      await wait([starting]);
      assert.ok(starting.cancelled());
      await assertRefused(port);
      await heard("job cancelled");
      await heard("closed");
    }));

  it("a pool that is shut down during the start does not serve", () =>
    withPool({ driver }, async ({ pool, heard, release }) => {
      const port = await closedPort();
      const starting = createTask(pool.serveHttp(app("stallsOnSecondCall"), { ...LOOPBACK, port }));
      await heard("job began");
      const ending = pool.shutdown();
      release();
      await assert.rejects(starting, /has been shut down/);
      await ending;
      await assertRefused(port);
    }));
}

const SERVE = `
  const pool = new aio.LoopPool({ size: 2 });
  const server = await pool.serveHttp(aio.threadFunction("${appsUrl}", "http"), { host: "127.0.0.1", port: 0 });
  console.log("port", server.addresses[0].port);`;

/** None of them closes its pool. */
const PROGRAMS = {
  "serveForever() under run": `await aio.run(async () => { ${SERVE} await server.serveForever(); });`,
  "runForever, which is left to close the server": `await aio.runForever(async function* () { ${SERVE} yield; });`,
  "a handler of its own, with no run": `${SERVE} process.once("SIGTERM", async () => await server.shutdown());`,
};

function defineProcessTests(_it, driver) {
  for (const [name, code] of Object.entries(PROGRAMS)) {
    test(`SIGTERM lets a request finish, and the process ends by itself: ${name}`, async () => {
      const program = script(code, { env: { ASYNCIO_DRIVER: driver } });
      const url = `http://127.0.0.1:${(await program.saw(/port (\d+)\n/))[1]}`;
      await call(url, { agent: new http.Agent({ keepAlive: true }) });
      const answer = outcomeOf(call(`${url}/slow`));
      await program.saw(/slow began/);
      program.child.kill("SIGTERM");
      assert.equal(await answer, "finished");
      const { code: exitCode, signal, stderr } = await program.ended;
      assert.deepEqual([exitCode ?? signal, stderr], [name.endsWith("under run") ? "SIGTERM" : 0, ""]);
    });
  }
}

if (isMainThread) {
  onDrivers(REAL_DRIVERS, (it, driver) => {
    defineTests(it, driver);
    defineProcessTests(it, driver);
  });
} else {
  // As serve-http-relayed.test.js runs it.
  describe("relayed", () => defineTests(loopTest));
}
