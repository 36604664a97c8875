import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import fc from "fast-check";
import { getRunningLoop, sleep } from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, loopTest } from "../support/harness.js";

test("timers fire by deadline, then by creation, whichever are cancelled", async () => {
  const timers = fc.array(fc.record({ delay: fc.nat(8), cancelled: fc.boolean() }), { maxLength: 80, size: "max" });
  const property = fc.asyncProperty(timers, (plan) =>
    simulate(async () => {
      const fired = [];
      const handles = plan.map(({ delay }, index) => getRunningLoop().callLater(delay, () => fired.push(index)));
      plan.forEach(({ cancelled }, index) => cancelled && handles[index].cancel());
      await sleep(9);
      const expected = [...plan.keys()].filter((i) => !plan[i].cancelled).sort((a, b) => plan[a].delay - plan[b].delay);
      assert.deepEqual(fired, expected);
    }),
  );
  await fc.assert(property, { seed: 1, numRuns: 100 });
});

loopTest("a real timer never fires early", async ({ loop }) => {
  for (let i = 0; i < 60; i++) {
    const [began, delay] = [performance.now(), 0.001 + (i % 7) * 0.0003];
    const fired = loop.createFuture();
    const handle = loop.callLater(delay, () => fired.setResult(loop.time()));
    assert.ok((await fired) >= handle.when());
    assert.ok(performance.now() - began >= delay * 1000);
  }
});

loopTest("Infinity and delays past 2^31 ms stay pending", async ({ loop }) => {
  const fired = [];
  const handles = [Infinity, 2 ** 31 / 1000 + 5, "1000h"].map((delay) =>
    loop.callLater(delay, () => fired.push(delay)),
  );
  await nodeSleep(20);
  assert.deepEqual(fired, []);
  for (const handle of handles) handle.cancel();
  assert.ok(handles[0].cancelled());
});

loopTest("the loop lets go of a cancelled timer at once", async ({ loop }) => {
  const keeper = loop.callLater("30m", () => {});
  const references = Array.from({ length: 100 }, () => new WeakRef(loop.callLater("1h", () => {})));
  references.forEach((reference) => reference.deref().cancel());
  await collectGarbage();
  assert.equal(references.filter((reference) => reference.deref()).length, 0);
  keeper.cancel();
});
