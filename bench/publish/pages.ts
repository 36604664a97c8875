/** What the stored results make of each published file. */
import { drawChart } from "./chart.ts";
import { formatted } from "./formatted.ts";
import type { Results } from "./results.ts";
import { BLOCKS } from "./tables.ts";

type Block = keyof typeof BLOCKS;

const PAGES: Record<string, Block[]> = {
  "README.md": ["headline"],
  "docs/performance.md": (Object.keys(BLOCKS) as Block[]).filter((name) => name !== "headline"),
};
const END = "<!-- /figures -->";

/** Gives `text` with `content` between the markers of that name. */
export async function fill(file: string, text: string, name: string, content: string): Promise<string> {
  const start = `<!-- figures:${name} -->`;
  const from = text.indexOf(start) + start.length;
  const to = text.indexOf(END, from);
  if (!text.includes(start) || to < 0 || text.slice(from, to).includes("<!-- figures:"))
    throw new Error(`${file} needs ${start}, and then ${END}`);
  return `${text.slice(0, from)}\n\n${await formatted(content, file)}\n${text.slice(to)}`;
}

/** Gives the new text of each file. It throws if any figure lacks a run, so that nothing is half rewritten. */
export async function renderPages(results: Results, read: (file: string) => string): Promise<Map<string, string>> {
  const texts = new Map([["docs/headline.svg", drawChart(results)]]);
  for (const [file, names] of Object.entries(PAGES)) {
    let text = read(file);
    for (const name of names) text = await fill(file, text, name, BLOCKS[name](results));
    texts.set(file, text);
  }
  return texts;
}
