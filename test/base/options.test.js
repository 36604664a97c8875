import assert from "node:assert/strict";
import { test } from "node:test";
import { scratchFolder, script } from "../support/programs.js";

test("tasks and combinators warn of unknown options too, and work on", async () => {
  const { code, stdout } = await script(`
    process.on("warning", ({ message }) => console.log(message.replace(/ has no option .* is/, "")));
    const task = aio.createTask(() => {}, { eager_start: true, name: "fine" });
    task.addDoneCallback(() => {}, { ctx: 1 });
    task.getStack({ limt: 1 });
    await aio.wait([task], { timeoutMs: 1 });
    await aio.gather([task], { return_exceptions: true });
    await aio.mapConcurrent([1], () => {}, { limit: 1, concurrency: 1 });
    await aio.cancellable(task, { onDiscard() {} });
    new aio.ContextVar("name", { defaultValue: 1 });`).ended;
  const nearest = stdout
    .replace(/[()".]/g, "")
    .trim()
    .split("\n");
  assert.equal(code, 0);
  assert.deepEqual(nearest, [
    "createTask eagerStart",
    "addDoneCallback context",
    "getStack limit",
    "wait timeout",
    "gather returnExceptions",
    "mapConcurrent limit",
    "cancellable discard",
    "ContextVar default",
  ]);
});

test("an unknown option gives one warning, with the function that was called and the nearest name", async () => {
  const { code, stdout } = await script(`
    import { explore, simulate } from "asyncio-ts/testing";
    import { recordTrace } from "asyncio-ts/inspect";
    process.on("warning", ({ message }) => console.log(message.replace(/ has no option .* is/, "")));
    const nothing = () => {};
    for (let i = 0; i < 2; i++) await aio.run(nothing, { handle_signals: false, debug: false });
    await aio.runForever(async function* () { aio.getRunningLoop().stop(); yield; }, { timeout: 1 });
    const runner = new aio.Runner({ debugg: true });
    await runner.run(nothing, { ctx: 1 });
    await runner.close();
    aio.newEventLoop({ drivers: "node" }).close();
    await simulate(nothing, { sead: 1 });
    await explore(nothing, { seed: 1, runs: 2 });
    await aio.run(async () => {
      const loop = aio.getRunningLoop();
      await aio.runProcess("true", [], { maxBuffer: 1, check: true });
      await aio.createSubprocessExec("true", [], { stdOut: aio.PIPE, limit: 1 });
      await aio.createSubprocessShell("true", { process_group: true });
      await loop.subprocessExec(() => ({}), "true", [], { environ: {} });
      await loop.subprocessShell(() => ({}), "true", { cd: "/" });
      new aio.PriorityQueue(0, { comparator: nothing }).shutdown({ immediately: true });
      new aio.Queue().shutdown(true);
      aio.asCompleted([], { timeoutMs: 1 });
      recordTrace(${JSON.stringify(`${scratchFolder()}/trace.json`)}, { eventLoop: loop }).stop();
    });`).ended;
  assert.deepEqual(stdout.trim().split("\n"), [
    'run() "handleSignals".',
    'runForever() "shutdownTimeout".',
    'new Runner() "debug".',
    'runner.run() "context".',
    'newEventLoop() "driver".',
    'simulate() "seed".',
    'explore() "firstSeed".',
    'runProcess() "maxOutput".',
    'createSubprocessExec() "stdout".',
    'createSubprocessShell() "processGroup".',
    'loop.subprocessExec() "env".',
    'loop.subprocessShell() "cwd".',
    'new PriorityQueue() "compare".',
    'queue.shutdown() "immediate".',
    "queue.shutdown(true) keeps the items: pass { immediate: true }",
    'asCompleted() "timeout".',
    'recordTrace() "loop".',
  ]);
  assert.equal(code, 0);
});
