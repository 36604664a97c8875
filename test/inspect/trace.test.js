import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { recordTrace } from "asyncio-ts/inspect";
import { simTest } from "../support/harness.js";
import { scratchFolder } from "../support/programs.js";

const { createTask, sleep } = aio;

simTest("a trace has a track for each task, its steps, and an arrow for each wake-up", async () => {
  const path = join(scratchFolder(), "trace.json");
  const trace = recordTrace(path);
  const queue = new aio.Queue();
  await aio.gather([
    createTask(queue.get(), { name: 'get "it"' }),
    createTask(async () => (await sleep(1), queue.putNowait(1)), { name: "put" }),
  ]);
  trace.stop();
  trace.stop();
  const { traceEvents } = JSON.parse(readFileSync(path, "utf8"));
  const track = (name) => traceEvents.find((event) => event.ph === "M" && event.args.name === name).tid;
  const steps = traceEvents.filter((event) => event.ph === "X" && event.tid === track('get "it"'));
  assert.deepEqual(
    steps.map(({ args, dur }) => [args.waitedFor, args.loopTime, dur >= 0]),
    [
      [undefined, 0, true],
      ["an item from an empty Queue", 1, true],
    ],
  );
  const arrival = traceEvents.find((event) => event.ph === "f" && event.ts === steps[1].ts);
  assert.equal(traceEvents.find((event) => event.ph === "s" && event.id === arrival.id).tid, track("put"));
});
