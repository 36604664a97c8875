import assert from "node:assert/strict";
import { test } from "node:test";
import { script } from "../../support/programs.js";
import { importOther } from "../../support/second-copy.js";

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
