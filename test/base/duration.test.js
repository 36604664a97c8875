import assert from "node:assert/strict";
import { sleep } from "asyncio-ts";
import { simTest } from "../support/harness.js";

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
