import assert from "node:assert/strict";
import { test } from "node:test";
import { run, startServer } from "asyncio-ts";
import { ask, echo, LOOPBACK } from "../support/net.js";
import { ca, start, tlsFile } from "../support/programs.js";

const example = (file, args = [], options) =>
  start(process.execPath, ["--import", "tsx", `examples/${file}`, ...args], options);

test("the tour ends by itself", async () => {
  const { code, stdout, stderr } = await start("npm", ["-s", "start"]).ended;
  assert.deepEqual([code, stderr], [0, ""]);
  assert.match(
    stdout,
    /1\. A deadline.*\n +GET \/report: 504 the report timed out after 500 ms\n +the upstream saw its request end/,
  );
  assert.match(stdout, /2\. A client hangs up.*\n +the upstream saw its request end/);
  assert.match(stdout, /3\. The service shuts down.*\n +GET \/checkout: 200 paid\n +the server has closed/);
  assert.match(
    stdout,
    /driver[^]*visits = 50000[^]*requests a second[^]*TimeoutError[^]*worker-2 cleans up[^]*unknown command 'FLY'/,
  );
});

test("the TLS proxy forwards, and stops on SIGTERM", () =>
  run(async () => {
    const { addresses } = await startServer(echo, LOOPBACK);
    const proxy = example("tls-proxy.ts", [
      tlsFile("localhost.key"),
      tlsFile("localhost.pem"),
      "0",
      String(addresses[0].port),
    ]);
    const [, port] = await proxy.saw(/port (\d+)\n/);
    assert.equal(await ask({ host: "127.0.0.1", port: Number(port), tls: { ca } }, "through"), "through");
    proxy.child.kill();
    const { code, stderr } = await proxy.ended;
    assert.deepEqual([code, stderr], [0, ""]);
  }));

test("the pipeline counts words", async () => {
  const { code, stdout } = await example("process-pipeline.ts", [], { input: "b a\tb\r\n".repeat(100_000) }).ended;
  assert.deepEqual([code, stdout.trim().split(/\s+/)], [0, ["200000", "b", "100000", "a"]]);
});

test("explore finds four bugs that a normal run misses, and passes their sound versions", async () => {
  const { code, stdout, stderr } = await example("bugs/find.ts").ended;
  assert.deepEqual([code, stderr], [0, ""]);
  assert.match(
    stdout,
    /charged 2 times[^]*answered 201[^]*a partition holds what payments sent to shop[^]*of 1000.*intercept: true[^]*the balance is \d+, not 15[^]*DeadlockError[^]*payment .* Lock held by refund \[cycle\][^]*one INCR made the counter 2/,
  );
  assert.equal(stdout.match(/Replay it with simulate\(work, \{ seed: \d+ \}\)/g).length, 3);
});
