import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { allTasks, getRunningLoop, run, sleep, timeout } from "asyncio-ts";
import { scenarios } from "./scenarios.js";

const [name, scale] = process.argv.slice(2);
/** Compiled code and tables that have grown account for this much. */
const HEAP_SLACK = (scenarios[name].megabytesOfCode ?? 2) * 1024 * 1024;

async function usage() {
  for (let i = 0; i < 3; i++) (await sleep(0.05), globalThis.gc());
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return { descriptors: readdirSync("/proc/self/fd").length, memory: heapUsed + arrayBuffers };
}

await run(async () => {
  const reports = [];
  getRunningLoop().setExceptionHandler((_loop, context) => reports.push(context));
  const play = (share) => timeout(scenarios[name].timeLimit ?? 150, () => scenarios[name].play(share, reports));
  await play(0.01); // Loads what is loaded on first use.
  const before = await usage();
  const summary = await play(Number(scale));
  const after = await usage();
  assert.deepEqual(
    reports.map(({ message, exception }) => `${message}: ${exception?.stack}`),
    [],
  );
  assert.deepEqual([after.descriptors, allTasks().size], [before.descriptors, 1]);
  const growth = after.memory - before.memory;
  assert.ok(growth < HEAP_SLACK, `memory grew by ${growth} bytes`);
  console.log(`${summary}; descriptors as before, memory ${growth < 0 ? "" : "+"}${Math.round(growth / 1024)} KiB`);
});
