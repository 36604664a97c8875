import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import fc from "fast-check";
import * as aio from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { collectGarbage, hasEpoll, loopTest, simTest, thrownBy } from "../support/harness.js";
import { script } from "../support/programs.js";

const { getEventLoop, getRunningLoop, newEventLoop, RuntimeError, sleep } = aio;

simTest("callbacks run in order, and those that a turn adds wait for the next", async ({ loop }) => {
  const log = [];
  loop.callSoon(() => (log.push("a"), loop.callSoon((...args) => log.push(args.join("")), "c", "!")));
  loop.callSoon(() => log.push("cancelled")).cancel();
  loop.callSoon(() => log.push("b"));
  await sleep(0);
  assert.deepEqual(log, ["a", "b"]);
  await sleep(0);
  assert.deepEqual(log, ["a", "b", "c!"]);
});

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

simTest("durations are seconds, or carry a unit", async ({ loop }) => {
  for (const [delay, seconds] of [
    [2, 2],
    ["250ms", 0.25],
    ["1.5s", 1.5],
    [" 2 s", 2],
    ["5m", 300],
    ["1h", 3600],
    [-1, 0],
  ]) {
    const began = loop.time();
    assert.equal(await sleep(delay, "result"), "result");
    assert.equal(loop.time() - began, seconds);
  }
  for (const bad of [NaN, "5", "5 months", "1,5s", "ms", "", "1M", "1h30"]) {
    assert.throws(() => loop.callLater(bad, () => {}), { name: "RangeError", message: /not a duration.*"250ms"/ });
    await assert.rejects(sleep(bad), RangeError);
  }
  await assert.rejects(sleep(), TypeError);
  assert.throws(() => loop.callAt(NaN, () => {}), RangeError);
  assert.throws(() => loop.callSoon("nope"), /must be a function/);
});

loopTest("the loop lets go of a cancelled timer at once", async ({ loop }) => {
  const keeper = loop.callLater("30m", () => {});
  const references = Array.from({ length: 100 }, () => new WeakRef(loop.callLater("1h", () => {})));
  references.forEach((reference) => reference.deref().cancel());
  await collectGarbage();
  assert.equal(references.filter((reference) => reference.deref()).length, 0);
  keeper.cancel();
});

simTest("a callback that throws or rejects is reported, and the loop goes on", async ({ loop, takeReports }) => {
  const handle = loop.callSoon(function explode() {
    throw undefined;
  });
  loop.callSoon(async () => {
    throw new Error("later");
  });
  await sleep(1);
  const [first, second, ...rest] = takeReports();
  assert.deepEqual(first, { message: "Exception in callback explode", exception: undefined, handle });
  assert.equal(second.exception.message, "later");
  assert.deepEqual(rest, []);
});

test("a handler that throws falls back to the default one", async () => {
  const { code, stderr } = await script(`await aio.run(async () => {
    const loop = aio.getRunningLoop();
    loop.setExceptionHandler(() => { throw new Error("from the handler"); });
    loop.callSoon(() => { throw new Error("from the callback %s"); });
    await aio.sleep(0);
  })`).ended;
  assert.equal(code, 0);
  assert.match(stderr, /from the callback %s[^]*from the handler/);
});

loopTest("a callback that keeps scheduling itself does not starve Node", async ({ loop }) => {
  for (const budget of [loop.pollBudget, 0]) {
    loop.pollBudget = budget;
    let [handle, spins] = [undefined, 0];
    const spin = () => (spins++, (handle = loop.callSoon(spin)));
    spin();
    const spinner = aio.createTask(async () => {
      for (;;) await sleep(0);
    });
    await nodeSleep(5);
    await sleep(0.005);
    handle.cancel();
    spinner.cancel();
    assert.ok(spins > 1);
  }
});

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

test("code outside run() gets the ambient loop", async () => {
  assert.throws(getRunningLoop, RuntimeError);
  assert.equal(aio.currentTask(), undefined);
  const ambient = getEventLoop();
  assert.ok(ambient.isRunning());
  assert.equal(await aio.createTask(() => getRunningLoop()), ambient);
  assert.ok((await thrownBy(aio.timeout(0.001, sleep(10)))) instanceof aio.TimeoutError);
  assert.throws(() => ambient.stop(), /always runs/);
  assert.notEqual(await aio.run(() => getEventLoop()), ambient);
});

test("the ambient loop holds the process for a timer, and not when idle", async () => {
  const { code, stdout } = await script(`
    await aio.timeout("1h", aio.sleep(0.01));
    aio.createTask(new aio.Event().wait());
    aio.getEventLoop().callLater("1h", () => {}).cancel();
    aio.getEventLoop().callLater(0.05, () => console.log("fired", aio.getEventLoop().driverName.length > 0));`).ended;
  assert.deepEqual([code, stdout], [0, "fired true\n"]);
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

test("a driver can be forced by option or environment, and a wrong name is an error", async () => {
  const name = (env) => script("console.log(await aio.run(() => aio.getRunningLoop().driverName))", { env }).ended;
  assert.equal((await name({ ASYNCIO_DRIVER: "node" })).stdout, "node\n");
  if (hasEpoll) {
    assert.equal((await name({ ASYNCIO_DRIVER: "epoll" })).stdout, "epoll\n");
    assert.match((await name({ ASYNCIO_DRIVER: "" })).stdout, /^(uring|epoll)\n/);
  }
  assert.match((await name({ ASYNCIO_DRIVER: "kqueue" })).stderr, /ASYNCIO_DRIVER must be "node", "epoll", "uring"/);
  await assert.rejects(
    aio.run(() => {}, { driver: "kqueue" }),
    RangeError,
  );
});

test(
  "where io_uring is refused, as by Docker's default profile, plain system calls serve",
  { skip: !hasEpoll },
  async () => {
    // The child gives itself a seccomp filter: system call 425 fails with EPERM, and the rest are allowed.
    const { stdout, stderr } = await script(
      `
    import koffi from "koffi";
    import { ask, echo, LOOPBACK } from "./test/support/net.js";
    const prctl = koffi.load(null).func("int prctl(int, long, void *, long, long)");
    const filter = new Uint32Array(new ArrayBuffer(32));
    filter.set([0x20, 0, 0x01000015, 425, 6, 0x50001, 6, 0x7fff0000]);
    prctl(38, 1, null, 0, 0);
    prctl(22, 2, new BigUint64Array([4n, koffi.address(filter.buffer)]), 0, 0);
    await aio.run(async () => console.log(aio.getRunningLoop().driverName, await ask((await aio.startServer(echo, LOOPBACK)).addresses[0], "hi")));
    await aio.run(() => {}, { driver: "uring" }).catch((error) => console.log(error.name, error.message));`,
      { env: { ASYNCIO_DRIVER: "" } },
    ).ended;
    assert.match(
      stdout,
      /^epoll hi\nNotImplementedError io_uring is refused here .*EPERM.*use the epoll driver/,
      stderr,
    );
  },
);
