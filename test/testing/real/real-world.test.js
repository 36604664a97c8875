// Without `intercept`, real I/O works, or something says what held or missed the clock. These wait in real time.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { describe, test } from "node:test";
import { cancellable, createTask, Event, getRunningLoop, sleep, timeout, wait } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { thrownBy } from "../../support/harness.js";
import { script } from "../../support/programs.js";

const ADVICE = /pass \{ intercept: true \}/;

/** Prints what a simulation of `body` gives or throws. Warnings come once in a process, so each has its own. */
const outcomeOf = (body, before = "") =>
  script(`
    import { once } from "node:events";
    import http from "node:http";
    import { simulate } from "asyncio-ts/testing";
    ${before}
    console.log(await simulate(async ({ network }) => { ${body} }).catch(String));
    process.exit();
  `).ended;

const fetchFromHandlerThatSleeps = (delay) => `
  const server = http.createServer(async (_request, response) => response.end(await aio.sleep("${delay}", "ok")));
  aio.createTask(aio.serveHttp(server, { host: "127.0.0.1", port: 0 }));
  await once(server, "listening");
  return (await fetch("http://127.0.0.1:" + server.address().port)).text();`;

describe("what holds the clock", { concurrency: true }, () => {
  test("a real server whose handler sleeps briefly answers, with a warning", async () => {
    const { stdout, stderr } = await outcomeOf(fetchFromHandlerThatSleeps("1ms"));
    assert.equal(stdout, "ok\n");
    assert.match(stderr, /^.*ASYNCIO_CLOCK_HELD.*held for \d s by a real socket.*intercept: true.*\n\(Use [^\n]*\n$/);
  });

  test("one whose handler sleeps for long is an error that names the sockets", async () => {
    const { stdout } = await outcomeOf(fetchFromHandlerThatSleeps("1h"));
    assert.match(stdout, /^DeadlockError[^]*sleep[^]*Real connections between .* have held the clock.*intercept: true/);
  });

  test("a child that never ends lets the clock follow real time", async () => {
    const { stdout, stderr } = await outcomeOf(`
      const child = await aio.createSubprocessExec("cat", [], { stdin: aio.PIPE, stdout: aio.PIPE });
      aio.createTask(child.stdout.read());
      await aio.sleep(1);
      child.kill();
      return "slept";`);
    assert.equal(stdout, "slept\n");
    assert.match(stderr, /held for \d+ s by a child, pipe or worker/);
  });

  test("an import through a loader's thread holds it", async () => {
    const { stdout } = await script(
      `import { simulate } from "asyncio-ts/testing";
       for (const intercept of [false, true]) {
         const load = () => aio.cancellable(import("./examples/kv-server/hash.ts?" + intercept));
         console.log(typeof (await simulate(() => aio.timeout("1ms", load), { intercept })).slowHash);
       }`,
      { flags: ["--import", "tsx"] },
    ).ended;
    assert.equal(stdout, "function\nfunction\n");
  });

  test("standard output, first used inside, holds nothing", async () => {
    const { stdout, stderr } = await outcomeOf(`
      console.log("a");
      return new Promise((resolve) => aio.getRunningLoop().callLater("1h", resolve, "b"));`);
    assert.deepEqual([stdout, stderr], ["a\nb\n", ""]);
  });

  test("a deadlock beside a real timer names it", async () => {
    const { stdout } = await outcomeOf(`setInterval(() => {}, 60_000); await new aio.Event().wait();`);
    assert.match(stdout, /^DeadlockError[^]*It waited 3 s of real time for a real timer of 60 s.*intercept: true/);
  });

  test("a real connection beside simulated hosts gets a warning", async () => {
    const { stderr } = await outcomeOf(
      `network.host("db"); return (await fetch("http://127.0.0.1:" + server.address().port)).status;`,
      `const server = http.createServer((_request, response) => response.end());
       await once(server.listen(0, "127.0.0.1"), "listening");`,
    );
    assert.match(stderr, /ASYNCIO_REAL_CONNECTION.*no partition or crash will reach.*intercept: true/);
  });

  test("a timeout that jumps past a real timer says so, even where it throws nothing", async () => {
    const { stdout, stderr } = await outcomeOf(`
      const event = new aio.Event();
      setTimeout(() => event.set(), 4000);
      await aio.wait([aio.createTask(event.wait())], { timeout: 5 });
      await new Promise(process.nextTick);`);
    assert.equal(stdout, "undefined\n");
    assert.match(stderr, /ASYNCIO_CLOCK_MISSED.*without waiting for a real timer of 4 s.*intercept: true/);
  });
});

test("an unref'd timer or an interval that wakes a task is no deadlock", async () => {
  const result = await simulate(async () => {
    const event = new Event();
    await wait([createTask(event.wait(), { signal: AbortSignal.timeout(20) })]);
    const interval = setInterval(() => event.set(), 700);
    await event.wait().finally(() => clearInterval(interval));
    return getRunningLoop().time();
  });
  assert.equal(result, 0);
});

const clients = {
  fetch: async (url) => (await fetch(url)).status,
  "node:http": async (url) => {
    const [response] = await once(http.get(url), "response");
    return once(response.resume(), "end").then(() => response.statusCode);
  },
};
for (const [name, visit] of Object.entries(clients)) {
  test(`${name} on a connection from an earlier run holds the clock`, async () => {
    let connections = 0;
    const server = http.createServer((_request, response) => setTimeout(() => response.end(), 20));
    await once(server.on("connection", () => connections++).listen(0, "127.0.0.1"), "listening");
    try {
      for (let run = 0; run < 4; run++)
        assert.equal(await simulate(() => timeout(5, () => visit(`http://127.0.0.1:${server.address().port}`))), 200);
      assert.ok(connections < 4);
    } finally {
      server.close().closeAllConnections();
    }
  });
}

test("a timeout on any other pooled connection says that it may be false, and an honest one says nothing", async () => {
  const server = net.createServer((peer) => peer.resume());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const pooled = net.connect(server.address().port, "127.0.0.1");
  await once(pooled, "connect");
  const silence = () => cancellable(new Promise(() => {}));
  const [missed, ...honest] = [
    await thrownBy(simulate(() => timeout(5, () => (pooled.write("query"), silence())))),
    await thrownBy(simulate(() => timeout(5, silence))),
    await thrownBy(simulate(() => timeout(5, sleep(6)))),
  ];
  pooled.end();
  await once(server.close(), "close");
  assert.match(missed.message, /^timed out after 5 s\. .* a real connection that was opened elsewhere/);
  assert.match(missed.message, ADVICE);
  for (const { message } of honest) assert.equal(message, "timed out after 5 s");
});
