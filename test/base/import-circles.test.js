// The linter refuses circles of run-time imports. This counts imports of types too.
// To keep a file out of a circle, declare in it a small interface with the members that it uses.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join, posix, sep } from "node:path";
import { test } from "node:test";
import { root } from "../support/programs.js";

const inFolder = (folder, names) => names.split(" ").map((name) => `${folder}/${name}.ts`);

const ALLOWED = [
  // A scope has a loop, a task and a cancellation. The loop makes tasks, and a task runs strands in a scope.
  [
    ...inFolder("core", "awaitable context coroutine current future handle latch scope strand task work"),
    ...inFolder("core/cancellation", "cancellation guesses scope-signal unhandled watchdog watchers"),
    ...inFolder("core/loop", "exit loop-core loop-facade reporter"),
    ...inFolder("core/reports", "copies debugger deferred-report exception-context unstarted"),
  ],
  // A query refers to its gate and its session, and both hold queries.
  inFolder("instrument/packages/postgres/v3", "gate internals session"),
];

function importsOf(file) {
  const source = readFileSync(join(root, "src", file), "utf8");
  const statements = source.matchAll(/^(?:import|export)\b[^;"]*"(\.[^"]+)";/gm);
  return Array.from(statements, ([, path]) => posix.join(posix.dirname(file), path));
}

/** The groups of files that can each reach all the others. */
function circlesIn(imports) {
  const reach = new Map();
  for (const [file, direct] of imports) {
    const reached = new Set(direct);
    for (const each of reached) for (const next of imports.get(each)) reached.add(next);
    reach.set(file, reached);
  }
  const circleOf = (file) => [...reach.get(file)].filter((other) => reach.get(other).has(file)).sort();
  return [...imports.keys()].sort().flatMap((file) => (circleOf(file)[0] === file ? [circleOf(file)] : []));
}

test("files import each other only in the listed circles", () => {
  const files = readdirSync(join(root, "src"), { recursive: true })
    .map((file) => file.replaceAll(sep, "/"))
    .filter((file) => file.endsWith(".ts"));
  assert.deepEqual(
    circlesIn(new Map(files.map((file) => [file, importsOf(file)]))),
    ALLOWED.map((circle) => circle.toSorted()),
  );
});
