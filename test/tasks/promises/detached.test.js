import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { cancelAfter } from "../../support/cancellation.js";
import { simTest } from "../../support/harness.js";

const { detached, sleep } = aio;

simTest("detached work outlives its maker, with the maker's context", async ({ loop }) => {
  const user = new aio.ContextVar("user");
  let shared, coroutine;
  await cancelAfter(1, async () => {
    user.set("maker");
    shared = detached(async () => (await sleep(2), [user.get(), aio.currentTask(), aio.getRunningLoop() === loop]));
    coroutine = detached(() => sleep(2, "started there"));
    await Promise.all([shared, coroutine, sleep(5)]);
  });
  assert.deepEqual(await Promise.all([shared, coroutine]), [["maker", undefined, true], "started there"]);
});
