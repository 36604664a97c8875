// Switches and options as people type them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { scratchFolder, script } from "../support/programs.js";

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
