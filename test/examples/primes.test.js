import assert from "node:assert/strict";
import { test } from "node:test";
import { start } from "../support/programs.js";
import { needsRedis, startRedis } from "../support/redis.js";

const tsx = (...args) => start(process.execPath, ["--import", "tsx", ...args]);

async function assertCounts(where, ...args) {
  const { code, stdout, stderr } = await tsx("examples/primes/main.ts", ...args).ended;
  assert.deepEqual([code, stderr], [0, ""]);
  assert.match(stdout, where);
  assert.match(stdout, /\[#{7} +\] 7\/40\n[^]*\] 40\/40\nThere are 664579 primes below 10000000\.\n$/);
}

test("the primes are counted on threads", () => assertCounts(/^Counting on threads/));

test("and on a queue, when given a Redis", needsRedis, async (context) => {
  const { url, stop } = await startRedis();
  const worker = tsx(
    "dist/cli.js",
    "worker",
    "examples/primes/jobs.ts",
    "--queue",
    "primes",
    "--redis",
    url,
    "--threads",
    "2",
  );
  context.after(() => (worker.child.kill("SIGKILL"), stop()));
  await worker.saw(/^serving countPrimes on/);
  await assertCounts(/^Counting on the workers/, url);
});
