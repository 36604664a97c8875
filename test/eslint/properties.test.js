import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import fc from "fast-check";
import { root } from "../support/programs.js";
import { lint, PARSERS, repairsOf, ruleOf } from "./support.js";

// `$` stands for the prefix of the library's names, `~` for a gap, and `@` for the code inside.
const HEADERS = [
  ['import { Queue, sleep, timeout, } from "asyncio-ts";', ""],
  ["import {\n\tQueue,\n\tsleep, // Seconds.\n\ttimeout\n} from 'asyncio-ts'", ""],
  ['import * as aio from "asyncio-ts";', "aio."],
  ['const { Queue, sleep, timeout, ...rest } = require("asyncio-ts");', ""],
  ['const aio = await import("asyncio-ts");', "aio."],
];
const PLACES = [
  "await $timeout(1, async () => {\n@\n});",
  "await $timeout(1, async function (error, race, createTask, isCancellation, currentSignal) { @ });",
  "class Job { async #run() { for (;;) { @ } } start() { return $timeout(1, () => this.#run()); } }",
];
const MISTAKES = [
  "try { await $sleep(1); }~catch~{~}",
  "try { await $sleep(1); } catch~(~failure~)~{~note()~}",
  "await $sleep(1).catch((~) =>~(~{}~)~);",
  "await $sleep(1).catch(async failure =>~null~,~);",
  "await $sleep(1).then(note, function~(~)~{~});",
  "(~$sleep(~1~)~);",
  "ready &&~new $Queue().put(1);",
  "void~$sleep(1);",
  "events.on('x',~() =>~(~$sleep(1)~));",
  "setTimeout(~function () { if (ready) return (~$sleep(1)); });",
  "list.forEach((item) =>~$sleep(item));",
  "await $sleep(~(~5000~)~);",
  "await $sleep(~attempt~*~1000~);",
  "await fetch(~url~,~);",
  "const early = fetch(~(url)~,~); await early;",
  "const early = fetch(url, {~method~,~}~); await early;",
  "await delay(~(~attempt~)~);",
  "await (~Promise.race~)([~$sleep(1),~(~pause()~)]);",
];
const GAPS = ["", " ", "\n", " /* é😀 */ ", " // Why.\n"];

const programs = fc
  .record({
    header: fc.constantFrom(...HEADERS),
    place: fc.constantFrom(...PLACES),
    mistake: fc.constantFrom(...MISTAKES),
    gaps: fc.array(fc.constantFrom(...GAPS), { minLength: 8, maxLength: 8 }),
    lineEnd: fc.constantFrom("\n", "\r\n"),
    start: fc.constantFrom("", "\ufeff", "#!/usr/bin/env node\n"),
  })
  .map(({ header: [header, prefix], place, mistake, gaps, lineEnd, start }) => {
    const body = mistake
      .split("~")
      .reduce((text, part, index) => text + (gaps[index - 1] || (/\w$/.test(text) ? " " : "")) + part);
    const helpers =
      'import { setTimeout as delay } from "node:timers/promises";\nasync function pause() { await $sleep(1); }';
    return [start + header, helpers, place.replace("@", () => body)]
      .join("\n")
      .replaceAll("$", prefix)
      .replaceAll("\n", lineEnd);
  });

test("every repair parses, is not flagged again, and keeps the comments and the line ends", () => {
  const rules = new Set();
  const comments = (code) => code.match(/é😀|Why\./g)?.length;
  const property = fc.property(programs, fc.constantFrom(...Object.values(PARSERS)), (code, parser) => {
    const reports = lint(code, parser);
    assert.equal(reports.length, 1);
    rules.add(ruleOf(reports[0]));
    const repairs = repairsOf(code, reports[0]);
    assert.notEqual(repairs.length, 0);
    for (const repaired of repairs) {
      assert.deepEqual(lint(repaired, parser), [], repaired);
      assert.equal(comments(repaired), comments(code), repaired);
      if (code.includes("\r")) assert.doesNotMatch(repaired, /[^\r]\n/);
    }
  });
  fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: Number(process.env.RUNS ?? 300) });
  assert.equal(rules.size, 5);
});

test("on this repository's own tests and benchmarks no rule throws, and every repair parses", () => {
  const files = ["test", "bench"].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true })
      .filter((name) => /\.[jt]s$/.test(name) && !name.includes("node_modules"))
      .map((name) => join(root, folder, name)),
  );
  let repairs = 0;
  for (const file of files) {
    const [code, parser] = [readFileSync(file, "utf8"), file.endsWith(".ts") ? PARSERS.typescript : PARSERS.espree];
    if (!code.includes("asyncio-ts")) continue;
    for (const repaired of lint(code, parser).flatMap((report) => repairsOf(code, report))) {
      assert.doesNotThrow(() => lint(repaired, parser), file);
      repairs++;
    }
  }
  assert.ok(repairs > 10);
});
