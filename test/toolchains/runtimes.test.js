// Bun and Deno run the conformance traces and the stream tests, against the packed library.
import assert from "node:assert/strict";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { attempt, project, slow, succeed, tool } from "../support/package.js";
import { root } from "../support/programs.js";

const PROGRAM = `import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const job = aio.threadFunction("node:path", "basename");
await aio.run(async () => {
  const task = aio.createTask(async () => (void (async () => await aio.sleep(60))(), await aio.sleep(60)));
  await aio.sleep(0);
  task.cancel();
  await pause(20);
  const processes = new aio.ProcessPoolExecutor({ maxWorkers: 1 });
  console.log(aio.getRunningLoop().driverName, String(task.cancelled()), await aio.toThread(job, "/thread"),
    await aio.wrapFuture(processes.submit(job, "/process")), (await aio.runProcess("printf", ["child"])).stdout);
});
await aio.run(() => {}, { driver: "epoll" }).catch((error) => console.log(error.message));
await simulate(() => {}, { intercept: true }).catch((error) => console.log(error.name));
console.log(await simulate(aio.sleep("1h", "simulated")));
const copy = (await import("node:module")).createRequire(import.meta.url)("./node_modules/asyncio-ts/dist/index.cjs");
await copy.timeout("1ms", async () => await copy.sleep(60)).catch(() => {});
await pause(20);
Promise.reject(new Error("a real rejection"));
await pause(5000);`;

const SIDE_WAIT = `import * as aio from "asyncio-ts";
const gate = Promise.withResolvers();
const task = aio.createTask(async () => (await Promise.race([0, aio.sleep(60)]), await gate.promise, await aio.sleep(0)));
await aio.sleep("10ms");
task.cancel();
await aio.sleep("10ms");
gate.resolve();
await aio.wait([task]);
console.log(String(task.cancelled()));`;

const FETCH_SERVER = `import * as aio from "asyncio-ts";
await aio.run(async () => {
  const port = new aio.Future();
  const handler = async (request) => new Response(request.method === "GET" ? await aio.sleep(60) : await request.text());
  const onListen = (address) => port.setResult(address.port);
  aio.createTask(aio.serveFetch(handler, { host: "127.0.0.1", port: 0, timeout: "1s", onListen }));
  const url = "http://127.0.0.1:" + (await port);
  console.log(await (await fetch(url, { method: "POST", body: "echo" })).text(), String((await fetch(url)).status));
});`;

const RUNTIMES = {
  Bun: { package: "bun@1.5.0", run: [], test: ["test", "--timeout=120000"], passed: /[1-9]\d* pass\n[^]* 0 fail/ },
  Deno: {
    package: "deno@2.9.6",
    run: ["run", "-A"],
    test: ["test", "-A", "--no-check"],
    passed: /ok \| [1-9].* 0 failed/,
  },
};

for (const [name, runtime] of Object.entries(RUNTIMES)) {
  describe(name, slow, () => {
    let folder, program;
    before(async () => {
      folder = await project(undefined, runtime.package, "fast-check@4");
      await succeed(folder, "npm", "pkg", "set", "type=module");
      program = tool(folder, name.toLowerCase());
      for (const part of ["conformance", "streams", "support", "fixtures/tls"]) {
        cpSync(join(root, "test", part), join(folder, "test", part), { recursive: true });
      }
    });
    const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
    function run(code) {
      writeFileSync(join(folder, "main.js"), code);
      return attempt(folder, program, [...runtime.run, "main.js"], env);
    }

    test("takes the portable driver, says what it cannot do, and dies only of real rejections", async () => {
      const { code, stdout, stderr } = await run(PROGRAM);
      assert.deepEqual(stdout.trim().split("\n"), [
        "node true thread process child",
        `the epoll driver is not available: this is ${name}, not Node`,
        "NotImplementedError",
        "simulated",
      ]);
      assert.match(stderr, /ASYNCIO_UNSEEN_WORK[^]*a real rejection/);
      assert.equal(code, 1);
    });

    test("the loser of a race uses up no cancellation in silence", async () => {
      const { stdout, stderr } = await run(SIDE_WAIT);
      assert.deepEqual(
        [stdout, stderr.includes("ASYNCIO_SWALLOWED")],
        name === "Bun" ? ["false\n", true] : ["true\n", false],
      );
    });

    test("serveFetch runs on node:http, with its deadline", async () => {
      assert.deepEqual(await run(FETCH_SERVER), { code: 0, signal: null, stdout: "echo 504\n", stderr: "" });
    });

    test("matches every conformance trace", async () => {
      const { stdout, stderr } = await attempt(folder, program, [...runtime.run, "test/conformance/replay.js"], env);
      assert.match(stdout, /^conformance: [1-9]\d* passed, 0 failed/, stdout + stderr);
    });

    test("passes the stream tests", async () => {
      const { code, stdout, stderr } = await attempt(folder, program, [...runtime.test, "./test/streams"], env);
      assert.equal(code, 0, stdout + stderr);
      assert.match(stdout + stderr, runtime.passed);
    });
  });
}
