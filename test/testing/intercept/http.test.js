import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import axios from "axios";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, thrownBy } from "../../support/harness.js";
import { delay, interceptTest } from "../../support/intercept.js";
import { ca, identity, script } from "../../support/programs.js";

const { sleep, timeout } = aio;
const serve = (network, name, handler) => network.host(name).createTask(() => http.createServer(handler).listen(80));
const tellPeer = ({ socket }, response) => response.end(`${socket.remoteAddress}:${socket.remotePort}`);
const sharedAgent = new http.Agent({ keepAlive: true, maxSockets: 1 });
const get = async (module, url, options) => text((await once(module.get(url, options ?? {}), "response"))[0]);

const clients = {
  fetch: async (url) => (await fetch(url)).text(),
  "the library's fetch": async (url) => (await aio.fetch(url)).text(),
  "http.get": (url) => get(http, url),
  "an agent that all runs share": (url) => get(http, url, { agent: sharedAgent }),
  axios: async (url) => (await axios.get(url, { proxy: false })).data,
};
for (const [name, ask] of Object.entries(clients)) {
  test(`${name} has a pool for each host of each simulation`, async () => {
    const work = async ({ network }) => {
      await serve(network, "web", tellPeer);
      const peers = [];
      for (const host of ["main", "other", "main", "other"]) {
        peers.push(await network.host(host).createTask(() => ask("http://web/")));
        await sleep(1);
      }
      return peers;
    };
    const run = () => simulate(work, { intercept: true });
    const expected = ["10.0.0.1:49152", "10.0.0.3:49152", "10.0.0.1:49152", "10.0.0.3:49152"];
    assert.deepEqual([await run(), ...(await Promise.all([run(), run()]))], [expected, expected, expected]);
    for (const agent of [sharedAgent, http.globalAgent])
      assert.deepEqual([Object.keys(agent.freeSockets), agent.totalSocketCount], [[], 0]);
  });
}

test("fetch's own timeouts come in virtual time, in every run", async () => {
  const work = async ({ network }) => {
    await serve(network, "silent", () => {});
    await serve(network, "stalled", (_request, response) => response.write("a"));
    network.partition("main", network.host("cut-off"));
    const fail = async (host) => {
      const { cause } = await thrownBy(clients.fetch(`http://${host}/`));
      return `${cause.code} ${Math.floor(aio.getRunningLoop().time())}`;
    };
    return Promise.all(["cut-off", "silent", "stalled", "nowhere.invalid"].map(fail));
  };
  const expected = [
    "UND_ERR_CONNECT_TIMEOUT 10",
    "UND_ERR_HEADERS_TIMEOUT 300",
    "UND_ERR_BODY_TIMEOUT 300",
    "ENOTFOUND 0",
  ];
  for (let run = 0; run < 2; run++) assert.deepEqual(await simulate(work, { intercept: true }), expected);
});

test("real requests go on beside simulations", async () => {
  const server = http.createServer((_request, response) => setTimeout(() => response.end("real"), 2));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const { port } = server.address();
  const visitAll = async () => {
    const answers = new Set();
    for (let i = 0; i < 5; i++)
      for (const ask of Object.values(clients)) answers.add(await ask(`http://127.0.0.1:${port}`));
    return [...answers].join();
  };
  const work = () => (http.createServer((_request, response) => response.end("simulated")).listen(port), visitAll());
  const answers = await Promise.all([visitAll(), simulate(work, { intercept: true }), visitAll()]);
  server.close().closeAllConnections();
  sharedAgent.destroy();
  await once(server, "close");
  assert.deepEqual(answers, ["real", "simulated", "real"]);
});

test("the first fetch of a process takes no virtual time, and real requests afterwards are as before", async () => {
  const { stdout, stderr } = await script(`
    import { once } from "node:events";
    import http from "node:http";
    import { simulate } from "asyncio-ts/testing";
    const visit = async () => {
      const server = http.createServer((_request, response) => response.end());
      await once(server.listen(0, "127.0.0.1"), "listening");
      const { headers } = await aio.timeout(5, () => fetch("http://127.0.0.1:" + server.address().port));
      server.close();
      return Date.parse(headers.get("date"));
    };
    console.log(await simulate(async () => [await visit(), performance.now()].join(), { intercept: true }));
    const first = await visit();
    await aio.sleep(1.1);
    console.log(Math.abs(first - Date.now()) < 60_000, (await visit()) > first);
  `).ended;
  assert.deepEqual([stdout, stderr], [`${Date.UTC(2025, 0, 1)},1004\ntrue true\n`, ""]);
});

interceptTest(
  "a Date header of the program's own is kept, and none is added when it is turned off",
  async ({ network }) => {
    await serve(network, "web", ({ url }, response) => {
      if (url === "/own") response.setHeader("date", "then");
      else response.sendDate = false;
      response.end();
    });
    const dates = ["own", "off"].map(async (path) => (await fetch(`http://web/${path}`)).headers.get("date"));
    assert.deepEqual(await Promise.all(dates), ["then", null]);
  },
);

interceptTest("a server's timeouts come in virtual time", async ({ network, loop }) => {
  await serve(network, "web", (request, response) => request.resume().on("end", () => response.end()));
  const send = async (bytes) => {
    const socket = net.connect(80, "web");
    socket.write(bytes);
    return `${(await text(socket)).slice(9, 12)} ${Math.floor(loop.time())}`;
  };
  const head = "POST / HTTP/1.1\r\nHost: web\r\n";
  const [idle, ...slow] = await Promise.all([`${head}\r\n`, head, `${head}Content-Length: 9\r\n\r\n`].map(send));
  assert.match(idle, /^200 [56]$/);
  assert.deepEqual(slow, ["408 90", "408 330"]);
});

interceptTest(
  "HTTPS and HTTP/2 work, and certificates are checked",
  async ({ network, loop }) => {
    await network.host("web").createTask(() => {
      https.createServer(identity("localhost"), (_request, response) => response.end("one")).listen(443);
      http2.createSecureServer(identity("localhost"), (_request, response) => response.end("two")).listen(8443);
    });
    const trust = { ca, servername: "localhost" };
    await timeout(1, async () => {
      assert.equal(await get(https, "https://web/", trust), "one");
      assert.equal((await thrownBy(get(https, "https://web/", { ca }))).code, "ERR_TLS_CERT_ALTNAME_INVALID");
      assert.match((await thrownBy(fetch("https://web/"))).cause.code, /UNABLE_TO_VERIFY/);
      const session = http2.connect("https://web:8443", trust);
      assert.equal(await text(session.request()), "two");
      await once(session.close() ?? session, "close");
    });
    assert.ok(loop.time() < 0.1);
  },
  { seed: 2 },
);

interceptTest("a large compressed body arrives whole, and inflating it takes no virtual time", async ({ network }) => {
  const body = "abcdefgh".repeat(500_000);
  await serve(network, "web", (_request, response) =>
    response.setHeader("content-encoding", "gzip").end(gzipSync(body)),
  );
  assert.ok((await timeout("5ms", () => clients.fetch("http://web/"))) === body);
});

interceptTest("serveHttp gives each request a task, on its host, and shuts down in good order", async ({ network }) => {
  const ended = [];
  await serve(network, "inner", tellPeer);
  const server = http.createServer(async ({ url }, response) => {
    try {
      await sleep(Number(url.slice(1)));
      response.end(await clients.fetch("http://inner/"));
    } finally {
      ended.push(`${url} ${aio.currentTask().cancelling()}`);
    }
  });
  const service = network.host("web").createTask(aio.serveHttp(server, { port: 80, cancelOnDisconnect: true }));
  await once(server, "listening");
  await assert.rejects(timeout(1, aio.fetch("http://web/60")), aio.TimeoutError);
  const slow = clients.fetch("http://web/3");
  await delay(1000);
  service.cancel();
  assert.equal(await slow, "10.0.0.3:49152");
  await aio.wait([service]);
  assert.deepEqual(ended, ["/60 1", "/3 0"]);
});

test("a host that crashes under serveHttp, in the middle of a request, leaves nothing to report", async () => {
  const reports = [];
  await simulate(
    async ({ network }) => {
      aio.getRunningLoop().setExceptionHandler((_loop, { message }) => reports.push(message));
      const web = network.host("web");
      web.start(() =>
        aio.serveHttp(
          http.createServer(async (_request, response) => response.end(await delay(5000))),
          { port: 80 },
        ),
      );
      await sleep(1);
      setTimeout(() => web.restart(), 1000);
      assert.equal((await thrownBy(fetch("http://web/"))).cause.code, "ECONNRESET");
      assert.equal((await fetch("http://web/")).status, 200);
    },
    { intercept: true },
  );
  assert.deepEqual(reports, []);
});

test("runs that end with requests and connections open are collected", async () => {
  const loops = [];
  const work = async ({ network }) => {
    loops.push(new WeakRef(aio.getRunningLoop()));
    await serve(network, "web", (request, response) => request.url === "/" && response.end());
    await Promise.all([clients.fetch("http://web/"), clients["http.get"]("http://web/")]);
    http.get("http://web/never");
    void fetch("http://web/never", { signal: AbortSignal.timeout(9000) });
    await sleep(1);
  };
  for (let seed = 0; seed < 30; seed++) await simulate(work, { seed, intercept: true });
  await collectGarbage();
  await collectGarbage();
  assert.ok(loops.filter((loop) => loop.deref()).length <= 3);
});
