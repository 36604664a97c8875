/**
 * Writes docs/api.md and the pages under docs/api/ from the built declarations; with --check, fails if they would change.
 * Either way it fails if an export is on no page, or if a name, a member or an option has no description.
 * TypeDoc's Markdown for the same API is over ten times as long, with a heading for every parameter list.
 */
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { PAGES } from "./api-reference/contents.ts";
import { readApi } from "./api-reference/declarations.ts";
import { layOut } from "./api-reference/layout.ts";
import { render } from "./api-reference/markdown.ts";

const ENTRY_POINTS = [
  "index",
  "instrument/index",
  "testing/index",
  "inspect/index",
  "bullmq/index",
  "eslint/index",
].map((name) => `dist/types/${name}.d.ts`);
/** What stands above this line in a page is written by hand. */
const MARKER = "<!-- `npm run docs` writes the rest of this page, from the doc comments. -->";

const { pages, problems } = layOut(readApi(ENTRY_POINTS), PAGES);

for (const [path, generated] of await render("docs/api.md", pages)) {
  if (!existsSync(path)) throw new Error(`${path} is missing: write its title, a sentence and an example first`);
  const old = readFileSync(path, "utf8");
  const text = `${old.split(MARKER)[0]!.trimEnd()}\n\n${MARKER}\n\n${generated}\n`;
  if (!process.argv.includes("--check")) writeFileSync(path, text);
  else if (text !== old) problems.push(`${path} is out of date: run npm run docs`);
}

for (const problem of problems) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
