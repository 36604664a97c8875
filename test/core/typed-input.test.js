// Durations, switches and options as people type them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { sleep } from "asyncio-ts";
import { simTest } from "../support/harness.js";
import { scratchFolder, script } from "../support/programs.js";

simTest("a duration may spell its units out, in any case, and have several", ({ loop }) => {
  for (const [seconds, ...spellings] of [
    [120, "2min", "2 mins", "2 Minutes", "2m", "2MIN", "+2m", "1m60s"],
    [86_400, "1d", "1 day", "1D", "24 hrs"],
    [5400, "1h30m", "1h 30m", "1H30M", "1 hour and 30 minutes", "1 hour, 30 min", "1.5h"],
    [5, "5 seconds", "5S", "5 sec", "5\u00a0s", " 5  s\r\n", "\ufeff5s", "5.s", "5e3ms"],
    [0.009, "9ms", "9 MS", "9 millis", "9000us", "9000\u00b5s", "9000\u03bcs"],
    [694_861.5, "1w1d1h1m1s500ms"],
    [-90, "-1m30s"],
    [Infinity, "Infinitys"],
  ]) {
    for (const spelling of spellings) {
      const timer = loop.callLater(spelling, () => {});
      timer.cancel();
      assert.equal(timer.when(), seconds, spelling);
    }
  }
});

simTest("a duration that is ambiguous or malformed is an error that says why", async () => {
  for (const [message, ...spellings] of [
    [/minutes or months/, "1M", "5 M", "1M30S"],
    [/from microseconds to weeks/, "1 month", "1y", "1mo", "5 constructor"],
    [/from larger to smaller/, "30m1h", "1s 1s", "1d 1m 2h"],
    [
      /not a duration: give seconds/,
      "5",
      "1h30",
      "1:30",
      "1,5s",
      "1,000ms",
      "1 000 ms",
      "1h,5m",
      "1h-5m",
      "1h and",
      "5s,",
    ],
    [/not a duration: give seconds/, "", "-", "--1s", "s", "5s!", "infinitys", "9".repeat(100_000)],
  ]) {
    for (const spelling of spellings) await assert.rejects(sleep(spelling), { name: "RangeError", message }, spelling);
  }
});

test("0, false, off and no turn ASYNCIO_DEBUG off", async () => {
  const off = ["", " ", "0", "false", "FALSE", "off", "Off", "no", " no\r", '"0"', "''"];
  const on = ["1", "true", "on", "yes", "10", "notice"];
  const { stdout } = await script(`
    const isOn = (value) => ((process.env.ASYNCIO_DEBUG = value), aio.run(() => aio.getRunningLoop().getDebug()));
    console.log(JSON.stringify(await Promise.all(${JSON.stringify([...off, ...on])}.map(isOn))));`).ended;
  assert.deepEqual(JSON.parse(stdout), [...off.map(() => false), ...on.map(() => true)]);
});

test("off and no turn ASYNCIO_INSPECT off", async () => {
  const code = `import { existsSync } from "node:fs";
    process.once("beforeExit", () => console.log("%s", existsSync(\`/tmp/asyncio-ts-\${process.geteuid()}/\${process.pid}.sock\`)));`;
  const listens = async (value) => (await script(code, { env: { ASYNCIO_INSPECT: value } }).ended).stdout;
  assert.deepEqual(await Promise.all(["off", "No", "yes"].map(listens)), ["false\n", "false\n", "true\n"]);
});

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
