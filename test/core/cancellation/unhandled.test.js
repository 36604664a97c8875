// A cancellation that nobody awaits is no unhandled rejection of the process.
import assert from "node:assert/strict";
import { test } from "node:test";
import { script } from "../../support/programs.js";
import { importOther } from "../../support/second-copy.js";

const cancelListeners = `
  const { setTimeout: delay } = await import("node:timers/promises");
  async function cancelListeners({ createTask, currentSignal, sleep, wait }) {
    let late;
    const task = createTask(async () => {
      setImmediate(async () => await sleep(60));
      setImmediate(async () => await delay(60_000, 0, { signal: currentSignal() }));
      const signal = currentSignal();
      new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
      new Promise((_, reject) => signal.addEventListener("abort", () => reject(new DOMException("", "AbortError"))));
      late = (async () => await sleep(60))();
      await new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
    });
    await sleep(0.02);
    task.cancel();
    await wait([task]);
    await delay(5);
    late.catch(() => {});
    await delay(5);
  }`;

test("cancelled listeners reach no hook of the process, and a real rejection reaches each once", async () => {
  const { code, stdout, stderr } = await script(`${cancelListeners} ${importOther}
    for (const add of ["on", "once"]) process[add]("unhandledRejection", (error) => console.log(add, error.message));
    process.on("rejectionHandled", () => console.log("handled"));
    for (const copy of [aio, other, aio]) await cancelListeners(copy);
    Promise.reject(new Error("real"));
    Promise.reject(new aio.CancelledError("by hand"));`).ended;
  assert.deepEqual([code, stdout, stderr], [0, "on real\nonce real\non by hand\n", ""]);
});

for (const mode of ["throw", "strict", "warn", "warn-with-error-code", "none"]) {
  test(`a real rejection is treated as Node would treat it in mode ${mode}, with two copies loaded`, async () => {
    const outcome = async (before) => {
      const program = `${before}; console.log("reached"); Promise.reject(new Error("a real" + " bug"));`;
      const { code, stdout, stderr } = await script(program, { flags: [`--unhandled-rejections=${mode}`] }).ended;
      return [code, stdout, stderr.split("a real bug").length, stderr.split("Warning:").length];
    };
    const ours = `${cancelListeners} ${importOther} await cancelListeners(aio); await cancelListeners(other)`;
    assert.deepEqual(await outcome(ours), await outcome(""));
  });
}

test("an unrelated AbortError from a scope that was cancelled long ago is a real rejection", async () => {
  const { code, stderr } = await script(`let later;
    await aio.timeout(0, async () => {
      aio.currentSignal();
      later = setInterval(() => later || Promise.reject(new DOMException("unrelated", "AbortError")), 50).unref();
      await aio.sleep(60);
    }).catch(() => {});
    setTimeout(() => (later = undefined), 50);
    setTimeout(() => {}, 20_000);`).ended;
  assert.deepEqual([code, stderr.includes("AbortError")], [1, true]);
});

test("a module whose top-level await is cancelled still fails", async () => {
  for (const mode of ["throw", "strict"]) {
    const program = "const task = aio.createTask(aio.sleep(60)); task.cancel(); await task;";
    const { code, stderr } = await script(program, { flags: [`--unhandled-rejections=${mode}`] }).ended;
    assert.deepEqual([code, stderr.includes("CancelledError")], [1, true], mode);
  }
});

test("a cancelled listener does not fail a node:test run, nor crash after emit was restored by others", async () => {
  const { code, stdout } = await script(`${cancelListeners}
    const { emit } = process;
    const { test } = await import("node:test");
    await test("first", () => cancelListeners(aio));
    process.emit = emit;
    await test("second", () => cancelListeners(aio));`).ended;
  assert.equal(code, 0, stdout);
});

test("cancelling the waits of foreign callbacks does not crash the process, but other rejections still do", async () => {
  const program = (extra) =>
    script(`await aio.run(async () => {
    const task = aio.createTask(async () => { setImmediate(async () => await aio.sleep(100)); await aio.sleep(100); });
    await aio.sleep(0.02);
    task.cancel();
    await aio.sleep(0.02);
    ${extra};
    await aio.sleep(0.02);
  }); setTimeout(() => console.log(process.listenerCount("unhandledRejection")), 10);`).ended;
  assert.deepEqual(await program(""), { code: 0, signal: null, stdout: "0\n", stderr: "" });
  const { code, stderr } = await program('Promise.reject(new Error("a real bug"))');
  assert.equal(code, 1);
  assert.match(stderr, /a real bug/);
});
