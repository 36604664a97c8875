// What cancellation does to the process as a whole: its hooks, its warnings and its memory.
import assert from "node:assert/strict";
import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { root, scratchFolder, script } from "../support/programs.js";

const secondCopy = scratchFolder();
cpSync(join(root, "dist"), secondCopy, { recursive: true });
writeFileSync(join(secondCopy, "package.json"), '{"type":"module"}');
const importOther = `const other = await import(${JSON.stringify(pathToFileURL(join(secondCopy, "index.js")))});`;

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

async function warningsOf(program) {
  const prelude = 'const { setTimeout: delay } = await import("node:timers/promises");';
  const { code, stderr } = await script(prelude + program, { flags: ["--expose-gc"] }).ended;
  assert.equal(code, 0, stderr);
  return [...stderr.matchAll(/\[ASYNCIO_(\w+)\] AsyncioWarning: (.*)/g)].map(([, kind, text]) => `${kind}: ${text}`);
}

/** Runs until the first warning, collecting garbage meanwhile. */
const untilWarned = `let warned = false; process.on("warning", () => (warned = true));
  const untilWarned = async () => { for (let i = 0; i < 400 && !warned; i++) (await delay(50), gc()); };`;

const mistakes = {
  "a wait that overruns its cancellation": [
    `${untilWarned} const overrun = () => aio.timeout(0, untilWarned).catch(() => {}); await Promise.all([overrun(), overrun()]);`,
    /^OVERRUN: a timeout was cancelled a second ago.*cancellable/,
  ],
  "a swallowed cancellation": [
    "for (const _ of [1, 2]) await aio.timeout(0, () => aio.sleep(60).catch(() => {}));",
    /^SWALLOWED: .*isCancellation/,
  ],
  "one that a race dropped": [
    `await aio.timeout(0, () => {
      let win;
      return Promise.race([new Promise((resolve) => (win = resolve)), aio.sleep(60).finally(() => (win(), delay(5)))]);
    });`,
    /^SWALLOWED: .*use race\(\)/,
  ],
  "one that an endless loop swallowed": [
    `${untilWarned} const task = aio.createTask(async () => { for (;;) await aio.sleep(0.01).catch(() => {}); }, { name: "retry" });
    await aio.sleep(0); task.cancel(); await untilWarned(); process.exit();`,
    /^SWALLOWED: Task "retry"/,
  ],
  "a result that a timeout dropped": [
    "await aio.timeout(0, () => delay(20).then(() => delay(20, {}))).catch(() => {});",
    /^DROPPED_RESULT: .*discard/,
  ],
  "a result that cancellable dropped": [
    "await aio.timeout(0, aio.cancellable(delay(20, {}))).catch(() => {});",
    /^DROPPED_RESULT/,
  ],
  "a result that waitFor dropped": [
    "await aio.waitFor(delay(20).then(() => delay(20, {})), 1e-9).catch(() => {});",
    /^DROPPED_RESULT/,
  ],
  "a body that is never started, when collected": [
    `${untilWarned} process.on("x", () => new aio.Lock().hold(() => {})).emit("x"); await untilWarned(); process.reallyExit(0);`,
    /^NEVER_STARTED: hold\(\) was called but never awaited/,
  ],
  "a body that is never started, at the end": [
    "globalThis.kept = aio.timeout(1, () => {});",
    /^NEVER_STARTED: timeout/,
  ],
  "a handler that another caller's timeout has ended": [
    `let memo;
    const token = () => (memo ??= (async () => await aio.sleep(60))());
    const first = aio.timeout(0.01, token).catch(() => {});
    (async () => await token())();
    await first;`,
    /^STRAY: the cancellation of a timeout.*detached/,
  ],
  "a generator function as a callback": [
    "aio.getEventLoop().callSoon(function* tick() {});",
    /^NEVER_STARTED: .*callback tick.*createTask/,
  ],
  "a wait of another copy": [`${importOther} await aio.timeout(1, () => other.sleep(0));`, /^TWO_COPIES: .*npm dedupe/],
  "a guess that is checked again": [
    `const { simulate } = await import("asyncio-ts/testing");
    await simulate(() => aio.timeout(1, async () => {
      await new Promise((resolve) => aio.sleep(60).catch(() => resolve()));
      await aio.sleep(60);
    }).catch(() => {}));`,
    /^REPEATED: .*uncancellable/,
  ],
};
for (const [name, [program, pattern]] of Object.entries(mistakes)) {
  test(`one warning, with the fix, for ${name}`, async () => {
    const warnings = await warningsOf(program);
    assert.equal(warnings.length, 1, warnings.join("\n"));
    assert.match(warnings[0], pattern);
  });
}

test("a correct program gets no warning", async () => {
  const program = `${importOther}
    await other.sleep(0);
    const later = [aio.timeout(1, () => {}), aio.timeout(1, () => {})];
    const lock = new aio.Lock();
    await lock.acquire();
    const slowCleanUp = async () => { try { await aio.sleep(60); } finally { for (let i = 0; i < 14; i++) (await aio.sleep(0.1), gc()); } };
    const tasks = [
      slowCleanUp,
      () => aio.taskGroup((group) => void group.createTask(slowCleanUp)),
      () => aio.uncancellable(() => delay(1400)),
      () => aio.sleep(60).catch(() => aio.currentTask().uncancel()).then(() => delay(1400)),
      () => aio.cancellable(delay(100, {}), { discard() {} }),
      lock.hold(aio.timeout(1, () => {})),
    ].map((work) => aio.createTask(work));
    aio.createTask(aio.timeout(1, () => {})).cancel();
    await aio.sleep(0.01);
    for (const task of tasks) task.cancel();
    await aio.wait(tasks);
    await later[0];
    later[1].close();`;
  assert.deepEqual(await warningsOf(program), []);
});

test("closed scopes are not kept alive by what was started in them", async () => {
  const program = `let first;
    const round = (left) => aio.timeout(5, () => {
      first ??= new WeakRef(aio.currentSignal());
      if (left > 0) setImmediate(async () => await round(left - 1));
      else setTimeout(() => (gc(), console.log(first.deref())), 5);
    });
    await round(10);`;
  const { stdout } = await script(program, { flags: ["--expose-gc"] }).ended;
  assert.equal(stdout, "undefined\n");
});
