import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";

const { Event, gather, sleep, timeout } = aio;

simTest("an event wakes all its waiters, even if it is cleared at once", async () => {
  const event = new Event();
  const waiting = gather([event.wait(), event.wait()]);
  await sleep(0);
  event.set();
  assert.ok(event.isSet() && (await event.wait()));
  event.clear();
  assert.deepEqual(await waiting, [true, true]);
  await assert.rejects(timeout(1, event.wait()), aio.TimeoutError);
});
