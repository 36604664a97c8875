import assert from "node:assert/strict";
import { test } from "node:test";
import { getRunningLoop, runForever, sleep } from "asyncio-ts";

test("runForever sets up, runs until stopped, and cleans up", async () => {
  const log = [];
  await runForever(async function* () {
    const loop = getRunningLoop();
    loop.callLater(0.005, () => (log.push("stop"), loop.stop()));
    try {
      yield;
      log.push("resumed");
    } finally {
      log.push(await sleep(0.001, "cleaned"));
    }
  });
  assert.deepEqual(log, ["stop", "resumed", "cleaned"]);
});

test("runForever takes exactly one bare yield, and still cleans up", async () => {
  let cleanUps = 0;
  const service = (...values) =>
    async function* () {
      getRunningLoop().stop();
      try {
        for (const value of values) yield value;
      } finally {
        cleanUps += await sleep(0, 1);
      }
    };
  await assert.rejects(runForever(service(undefined, undefined)), /yielded twice/);
  await assert.rejects(runForever(service(1)), /bare yield/);
  await assert.rejects(runForever(service()), /must yield once/);
  await assert.rejects(
    runForever(async () => {}),
    /async function\*/,
  );
  assert.equal(cleanUps, 3);
});
