import assert from "node:assert/strict";
import { test } from "node:test";
import { createTask, newEventLoop, wait } from "asyncio-ts";
import { collectGarbage, loopTest } from "../../support/harness.js";
import { script } from "../../support/programs.js";

loopTest("an error that nobody retrieved is reported once, when its task is collected", async ({ takeReports }) => {
  const error = new Error("lost");
  (() => void createTask(async () => Promise.reject(error), { name: "careless" }))();
  const retrieved = createTask(() => Promise.reject(new Error("seen")));
  await wait([retrieved]);
  retrieved.exception();
  await collectGarbage();
  const reports = takeReports();
  assert.deepEqual(
    reports.map((each) => [each.message, each.exception, each.task.getName()]),
    [["Task exception was never retrieved", error, "careless"]],
  );
});

test("or else when its loop closes", async () => {
  const reports = [];
  const loop = newEventLoop();
  loop.setExceptionHandler((_loop, context) => reports.push(context));
  const future = loop.createFuture();
  future.setException(undefined);
  future.cancel();
  loop.close();
  await collectGarbage();
  assert.deepEqual(reports, [{ message: "Future exception was never retrieved", exception: undefined, future }]);
});

test("or else when the process exits, which it does not crash", async () => {
  const { code, stderr } = await script(
    `globalThis.kept = aio.createTask(async () => { throw new Error("at exit"); });`,
  ).ended;
  assert.equal(code, 0);
  assert.equal(stderr.match(/never retrieved/g).length, 1);
  assert.match(stderr, /at exit/);
});
