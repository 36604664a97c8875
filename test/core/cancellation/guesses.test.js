// What the library makes of code whose main line it cannot trace, in whatever form and environment that code runs.
import assert from "node:assert/strict";
import { test } from "node:test";
import pLimit from "p-limit";
import PQueue from "p-queue";
import { minifySync } from "rolldown/experimental";
import ts from "typescript";
import * as aio from "asyncio-ts";
import { cancelAfter, foreign } from "../../support/cancellation.js";
import { simTest } from "../../support/harness.js";
import { script } from "../../support/programs.js";

const { currentSignal, isCancellation, sleep } = aio;

simTest("a side job's handler may have any name", async () => {
  for (const name of ["failed", "rejected", "_throw", "throw", "any"]) {
    const handler = { [name]: async (error) => void (isCancellation(error) && (await sleep(0))) }[name];
    const work = async () => (void sleep(60).catch(handler), await foreign(2), await sleep(60));
    assert.deepEqual(await cancelAfter(1, work), ["cancelled", 2], name);
  }
});

simTest("code compiled for ES2016 cleans up, minified or not", async () => {
  const source = `const inner = async () => { await sleep(50); };
    exports.work = async () => { try { await inner(); } finally { await foreign(1); await sleep(1); } };`;
  const compiled = ts.transpile(source, { target: ts.ScriptTarget.ES2016 });
  const minified = minifySync("work.js", compiled).code;
  assert.doesNotMatch(minified, /rejected/);
  for (const code of [compiled, minified]) {
    const exports = {};
    new Function("exports", "sleep", "foreign", code)(exports, sleep, foreign);
    assert.deepEqual(await cancelAfter(1, exports.work), ["cancelled", 3]);
  }
});

simTest("the next job of a queue is no cleanup, though one function runs them all", async () => {
  const [queue, limit] = [new PQueue({ concurrency: 1 }), pLimit(1)];
  const job = async () => await sleep(50);
  for (const run of [(each) => queue.add(each), limit]) {
    assert.deepEqual(await cancelAfter(1, async () => (void run(job), await run(job))), ["cancelled", 1], String(run));
  }
});

for (const [name, call] of Object.entries({
  "p-limit": () => pLimit(1)(() => sleep(50)),
  "a signal that is not asked why": () =>
    new Promise((_, reject) => (currentSignal().onabort = () => reject(new DOMException("", "AbortError")))),
  "AbortSignal.any": () => {
    const signal = AbortSignal.any([currentSignal()]);
    return new Promise((_, reject) => (signal.onabort = () => reject(signal.reason)));
  },
})) {
  simTest(`cleanup after ${name} may begin with a foreign promise`, async () => {
    const work = () => call().finally(async () => (await foreign(1), await sleep(1)));
    assert.deepEqual(await cancelAfter(1, work), ["cancelled", 3]);
  });
}

simTest("a side line's cleanup is followed through foreign promises, and out to its callers", async () => {
  const log = [];
  async function level(depth) {
    try {
      await (depth === 0 ? Promise.all([sleep(50)]) : returnsOnly(depth - 1));
    } finally {
      if (depth > 0) log.push(await sleep(1, depth));
      await foreign(1);
    }
  }
  const returnsOnly = async (depth) => level(depth);
  const work = async () => (void level(2), await foreign(8), await sleep(50));
  assert.deepEqual(
    [await cancelAfter(1, work), log],
    [
      ["cancelled", 8],
      [1, 2],
    ],
  );
});

test("watching a cleanup does not hide its unhandled rejection", async () => {
  const { code, stderr } = await script(`await aio.timeout("1ms", async () => {
      void (async () => { try { await aio.sleep(60); } catch { await null; throw new Error("a real" + " bug"); } })();
      await new Promise((resolve) => setTimeout(resolve, 50));
    }).catch(() => {});`).ended;
  assert.deepEqual([code, stderr.includes("a real bug")], [1, true]);
});

const sideWaitFirst = `for (let round = 0; round < 2; round++) {
    await aio.timeout("1ms", async () => {
      void aio.sleep(60).then();
      await new Promise((resolve) => setTimeout(resolve, 30));
      await aio.sleep(60).finally(() => aio.sleep(0, "cleaned").then(console.log));
    }).catch((error) => console.log(error.name));
  }`;

test("frozen intrinsics change nothing", async () => {
  const { stdout, stderr } = await script(sideWaitFirst, { flags: ["--frozen-intrinsics"] }).ended;
  assert.deepEqual([stdout, stderr.includes("ASYNCIO")], ["cleaned\nTimeoutError\n".repeat(2), false]);
});

test("with no async stack traces a side wait uses nothing up, and one warning says what is different", async () => {
  const { stdout, stderr } = await script(sideWaitFirst, { flags: ["--no-async-stack-traces"] }).ended;
  assert.deepEqual([stdout, stderr.match(/ASYNCIO_\w+/g)], ["cleaned\nTimeoutError\n".repeat(2), ["ASYNCIO_INEXACT"]]);
});

for (const first of [true, false]) {
  test(`with zone.js loaded ${first ? "first" : "later"}, each task has its own result`, async () => {
    const program = `await import("zone.js/node");
      await aio.run(async () => {
        let finishFirst;
        const works = [
          () => new Promise((resolve) => (finishFirst = resolve)),
          async () => (await aio.sleep("1ms"), finishFirst("first"), await aio.sleep("5ms", "second")),
          () => aio.timeout("1ms", () => Promise.resolve().then(() => aio.sleep(60))).catch((error) => error.name),
          async () => await aio.timeout("1ms", async () => await aio.sleep(60).finally(() => aio.sleep(0))).catch(String),
        ];
        console.log(String(await aio.gather(works)));
        await aio.gather([() => new Promise((resolve) => setTimeout(resolve, 1)), () => Promise.resolve()]);
      });`;
    const { code, stdout, stderr } = await script(program, { flags: first ? ["--import", "zone.js/node"] : [] }).ended;
    assert.deepEqual([code, stdout, stderr], [0, "first,second,TimeoutError,TimeoutError: timed out after 1 ms\n", ""]);
  });
}
