import assert from "node:assert/strict";
import { test } from "node:test";
import { register } from "tsx/esm/api";
import { script } from "../../support/programs.js";
import { block } from "../../support/work.js";

// The shop's database is in TypeScript. Node's own loader starts in a third of the time of tsx, where it can read that.
const needsTsx = !process.features.typescript;
if (needsTsx) register();
const { runShop } = await import("../../support/shop.js");

const seeds = Array.from({ length: process.env.TEST_FULL ? 200 : 20 }, (_, index) => index + 1);
/** Each in a process of its own. The others take a new process in reverse order, so that they follow other runs. */
const COLD_SEEDS = Number(process.env.COLD_SEEDS ?? 4);

async function inNewProcess(chosen) {
  const { stdout, stderr } = await script(
    `import { runShop } from "./test/support/shop.js";
     const logs = [];
     for (const seed of ${JSON.stringify(chosen)}) logs.push(await runShop(seed));
     console.log(JSON.stringify(logs));`,
    { flags: needsTsx ? ["--import", "tsx"] : [], timeout: 250_000 },
  ).ended;
  assert.equal(stderr, "");
  return JSON.parse(stdout);
}

test("Express, Fastify, ws, fetch, axios, p-retry and ioredis give one log for each seed, wherever it runs", async () => {
  const reversed = inNewProcess(seeds.toReversed());
  const logs = [];
  for (const seed of seeds) logs.push(await runShop(seed));
  assert.equal(new Set(logs).size, seeds.length);
  for (const log of logs) assert.match(log, /feed sold.*order last 200/s);
  for (const fault of [
    "retry ECONNABORTED",
    "retry ECONNRESET",
    "retry ERR_BAD_RESPONSE",
    "redis ECONNRESET",
    "TimeoutError",
  ])
    assert.ok(
      logs.some((log) => log.includes(fault)),
      fault,
    );

  const together = [];
  for (let at = 0; at < seeds.length; at += 20)
    together.push(...(await Promise.all(seeds.slice(at, at + 20).map(runShop))));
  assert.deepEqual(together, logs);
  assert.deepEqual((await reversed).reverse(), logs);
  for (const seed of seeds.slice(0, COLD_SEEDS)) assert.deepEqual(await inNewProcess([seed]), [logs[seed - 1]]);
});

test("and the same log when the machine stalls for longer than their timeouts", async () => {
  const runAll = () => Promise.all(seeds.slice(0, 20).map(runShop));
  const logs = await runAll();
  let [turns, stalls] = [0, 0];
  let next = setImmediate(function turn() {
    if (++turns % 100 === 0 && ++stalls <= 3) block(1100);
    next = setImmediate(turn);
  });
  assert.deepEqual(await runAll().finally(() => clearImmediate(next)), logs);
  assert.ok(stalls >= 3, `it stalled only ${stalls} times`);
});
