import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, loopTest, thrownBy } from "../support/harness.js";
import { failAfter } from "../support/work.js";

const { createTask, Future, gather, race, shield, sleep, timeout, wait } = aio;

test("errors that gather, shield, wait and race leave behind are each reported once", async () => {
  const reported = [];
  await simulate(async () => {
    aio.getRunningLoop().setExceptionHandler((_loop, { exception }) => reported.push(exception.message));
    await thrownBy(gather([failAfter(1, "seen"), failAfter(2, "gather")]));
    await thrownBy(timeout(1, () => shield(failAfter(2, "shield"))));
    await wait([createTask(failAfter(1, "wait"))], { returnWhen: aio.FIRST_EXCEPTION });
    await race([sleep(1), () => sleep(9).finally(failAfter(1, "race"))]);
    await gather([failAfter(1, "returned")], { returnExceptions: true });
  });
  assert.deepEqual(reported.sort(), ["gather", "race", "shield", "wait"]);
});

loopTest("short waits leave nothing on a long-lived future, promise or signal", async () => {
  const [future, promise, { signal }] = [new Future(), new Promise(() => {}), new AbortController()];
  const waits = [
    () => shield(future),
    () => wait([future]),
    () => race([shield(future)]),
    () => aio.cancellable(promise),
    () => gather([promise]),
  ];
  const references = waits.map((work) => new WeakRef(createTask(work, { signal })));
  await sleep(0);
  assert.equal(getEventListeners(signal, "abort").length, 1);
  references.forEach((reference) => reference.deref().cancel());
  await collectGarbage();
  assert.deepEqual(
    references.map((reference) => reference.deref()),
    waits.map(() => undefined),
  );
  assert.deepEqual([getEventListeners(signal, "abort").length, future.done()], [0, false]);
});
