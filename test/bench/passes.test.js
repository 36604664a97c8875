import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { register } from "tsx/esm/api";
import { scratchFolder } from "../support/programs.js";

register();
const { takePasses } = await import("../../bench/publish/passes.ts");
const { loadResults, saveResults } = await import("../../bench/publish/results.ts");

const OLD = { 20: { node: "20.0.0", date: "2000-01-01", runs: [{}, {}, {}] } };

async function storedResults() {
  const file = join(scratchFolder(), "results.json");
  await saveResults({ machine: "an abacus", versions: {}, cases: { a: OLD, b: OLD, c: OLD } }, file);
  return file;
}

/** Measures the cases a and b. Gives the runs that it took, such as "a1" for the first pass over a. */
async function publish(file, { build = "one", add, failAt, interruptAfter } = {}) {
  const taken = [];
  await takePasses(loadResults(file), {
    cases: [{ id: "a" }, { id: "b" }],
    nodes: [{ version: "20.1.0", major: 20 }],
    build,
    add,
    async measure({ id }, _node, pass) {
      if (id + pass === failAt) throw new Error("a wrong reply");
      taken.push(id + pass);
      return { figure: { self: pass } };
    },
    async save(results) {
      await saveResults(results, file);
      if (taken.at(-1) === interruptAfter) throw new Error("interrupted");
    },
  });
  return taken;
}

const passesIn = (file, id) => loadResults(file).cases[id][20].runs.map((run) => run.figure?.self);

test("a publication makes three whole passes, and replaces only its own cases", async () => {
  const file = await storedResults();
  assert.deepEqual(await publish(file), ["a1", "b1", "a2", "b2", "a3", "b3"]);
  assert.deepEqual(passesIn(file, "a"), [1, 2, 3]);
  assert.deepEqual([loadResults(file).cases.c, loadResults(file).unfinished], [OLD, undefined]);
  assert.equal((await publish(file)).length, 6);
});

test("an interrupted publication keeps the old figures, and goes on from where it was", async () => {
  const file = await storedResults();
  await assert.rejects(publish(file, { interruptAfter: "a2" }), /interrupted/);
  assert.deepEqual(loadResults(file).cases.a, OLD);
  assert.deepEqual(await publish(file), ["b2", "a3", "b3"]);
  assert.deepEqual(passesIn(file, "b"), [1, 2, 3]);
});

test("runs of another build are not resumed", async () => {
  const file = await storedResults();
  await assert.rejects(publish(file, { interruptAfter: "a2" }), /interrupted/);
  assert.equal((await publish(file, { build: "two" })).length, 6);
});

test("a run that fails holds up no other case, and is all that the next attempt takes", async () => {
  const file = await storedResults();
  await assert.rejects(publish(file, { failAt: "a2" }), /some runs failed/);
  assert.deepEqual([loadResults(file).cases.a, passesIn(file, "b")], [OLD, [1, 2, 3]]);
  assert.deepEqual(await publish(file), ["a3"]);
});

test("runs that are added join those of the same Node, once, even if they were interrupted", async () => {
  const file = await storedResults();
  await publish(file, { add: true });
  await assert.rejects(publish(file, { add: true, interruptAfter: "a3" }), /interrupted/);
  await publish(file, { add: true });
  for (const id of ["a", "b"]) assert.deepEqual(passesIn(file, id), [1, 2, 3, 1, 2, 3]);
});
