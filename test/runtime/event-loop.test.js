import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import { newEventLoop, sleep } from "asyncio-ts";
import { script } from "../support/programs.js";

test("a stopped loop restarts with no callback lost; a closed one refuses work", async () => {
  const loop = newEventLoop();
  const log = [];
  loop.callSoon(() => (loop.stop(), loop.callSoon(() => log.push("next turn"))));
  loop.callSoon(() => log.push("same turn"));
  await loop.runForever();
  loop.callLater(0.001, () => log.push("timer"));
  await nodeSleep(5);
  assert.deepEqual([log, loop.isRunning()], [["same turn"], false]);

  loop.stop();
  await loop.runForever();
  assert.deepEqual(log, ["same turn", "next turn", "timer"]);

  const running = loop.runUntilComplete(sleep(0.001, 7));
  assert.throws(() => loop.close(), /running/);
  await assert.rejects(loop.runForever(), /already running/);
  assert.equal(await running, 7);
  await assert.rejects(
    loop.runUntilComplete(() => Promise.reject(new Error("failed"))),
    /failed/,
  );
  loop.callSoon(() => loop.stop());
  await assert.rejects(loop.runUntilComplete(loop.createFuture()), /stopped before/);

  loop.close();
  loop.close();
  assert.ok(loop.isClosed());
  for (const use of [
    () => loop.callSoon(() => {}),
    () => loop.callLater(1, () => {}),
    () => loop.createTask(() => {}),
  ]) {
    assert.throws(use, { name: "RuntimeError", message: /closed/ });
  }
});

test("closing a loop reports the tasks that it strands", async () => {
  const loop = newEventLoop();
  const reports = [];
  loop.setExceptionHandler((_loop, context) => reports.push(context.task));
  const task = loop.createTask(sleep(100));
  await loop.runUntilComplete(sleep(0));
  loop.close();
  assert.deepEqual(reports, [task]);
});

test("an idle loop with a listening server does not wake", async () => {
  const { stdout } = await script(`
    import { createHook } from "node:async_hooks";
    await aio.run(async () => {
      await aio.startServer(() => {}, { host: "127.0.0.1", port: 0 });
      await aio.sleep(0.02);
      let wakeUps = 0;
      createHook({ init: (id, type) => void (wakeUps += type === "Immediate" || type === "Timeout") }).enable();
      await aio.sleep(0.3);
      console.log(wakeUps);
    })`).ended;
  assert.ok(Number.parseInt(stdout) <= 5, stdout);
});
