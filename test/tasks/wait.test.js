import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { failAfter } from "../support/work.js";

const { createTask, sleep, timeout, TimeoutError, wait } = aio;

simTest("wait sorts futures by its condition, and cancels nothing", async ({ loop }) => {
  const [quick, failing, slow] = [sleep(1), failAfter(2, "x"), sleep(9)].map((work) => createTask(work));
  const all = [quick, failing, slow];
  assert.deepEqual(await wait(all, { returnWhen: aio.FIRST_COMPLETED }), {
    done: new Set([quick]),
    pending: new Set([failing, slow]),
  });
  assert.deepEqual((await wait(all, { returnWhen: aio.FIRST_EXCEPTION })).pending, new Set([slow]));
  assert.deepEqual((await wait(all, { timeout: 1 })).pending, new Set([slow]));
  await assert.rejects(timeout(1, wait(all)), TimeoutError);
  assert.deepEqual([(await wait(new Set(all))).done.size, loop.time(), failing.exception().message], [3, 9, "x"]);
  await assert.rejects(wait([]), RangeError);
  await assert.rejects(wait([sleep(1)]), /ensureFuture/);
  await assert.rejects(wait(all, { returnWhen: "soon" }), RangeError);
});
