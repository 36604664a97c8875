// The manual keeps to the recommended rules. A block that shows a mistake on purpose names the rules that it breaks,
// in a comment above it: <!-- Breaks no-dropped-coroutine, prefer-race -->
import assert from "node:assert/strict";
import { test } from "node:test";
import plugin from "asyncio-ts/eslint";
import { pages, read } from "../docs/pages.js";
import { lint, ruleOf } from "./support.js";

const BLOCK = /^(?:<!-- Breaks (.+) -->\n\n)?```(?:ts|js)\n([^]*?)^```$/gm;

const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(BLOCK)].map(([, rules, code]) => ({ page, code, meant: rules?.split(", ").sort() ?? [] })),
);

test("each block of the manual breaks only the rules that it says", () => {
  const surprises = blocks.flatMap(({ page, code, meant }) => {
    const reports = lint(code);
    const found = [...new Set(reports.map(ruleOf))].sort();
    const lines = reports.map(({ line }) => code.split("\n")[line - 1].trim());
    return String(found) === String(meant) ? [] : [{ page, meant, found, lines }];
  });
  assert.deepEqual([blocks.length > 50, surprises], [true, []]);
});

test("the plugin's page has a section and an example for each rule", () => {
  const names = Object.keys(plugin.rules);
  const headings = [...read("docs/eslint.md").matchAll(/^## (\w+-[\w-]+)$/gm)].map(([, name]) => name);
  const shown = blocks.filter(({ page }) => page === "docs/eslint.md").flatMap(({ meant }) => meant);
  assert.deepEqual([headings, shown], [names, names]);
});
