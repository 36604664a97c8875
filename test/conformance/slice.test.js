import assert from "node:assert/strict";
import { test } from "node:test";
import { EXTENDED, readCases, replay } from "./player.js";

const cases = readCases();

test("500 recorded programs give CPython's events, in both styles", async () => {
  assert.deepEqual(await replay(cases.slice(500, 1000)), { passed: 1000, differences: [] });
});

test("so do 500 with barriers, asCompleted and queue shutdown", async () => {
  assert.deepEqual(await replay(readCases(EXTENDED).slice(0, 500)), { passed: 1000, differences: [] });
});

test("the comparison notices a changed event", async () => {
  const { passed } = await replay([{ ...cases[0], trace: cases[0].trace.toReversed() }]);
  assert.equal(passed, 0);
});
