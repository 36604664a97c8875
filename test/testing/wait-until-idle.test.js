import assert from "node:assert/strict";
import { createTask, gather, sleep } from "asyncio-ts";
import { waitUntilIdle } from "asyncio-ts/testing";
import { loopTest, simTest } from "../support/harness.js";

for (const it of [simTest, loopTest]) {
  it(`waitUntilIdle lets the others run until they wait, in a ${it.name}`, async () => {
    let steps = 0;
    const task = createTask(async () => {
      while (steps < 3000) (steps++, await sleep(0));
      await sleep(60);
      steps = -1;
    });
    await gather([waitUntilIdle(), waitUntilIdle()]);
    assert.equal(steps, 3000);
    task.cancel();
  });
}
