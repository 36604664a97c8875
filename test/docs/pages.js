import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../support/programs.js";

/** The pages of the manual, as paths from the root. */
export const pages = [
  "README.md",
  ...readdirSync(join(root, "docs"), { recursive: true })
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];

export const read = (page) => readFileSync(join(root, page), "utf8");

/** The ```ts blocks of the manual, each with the ```text block that follows it. */
export const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^```ts\n([^]*?)^```\n(?:\n```text\n([^]*?)^```\n)?/gm)].map(([, code, output], index) => {
    const moduleName = /^\/\/ (\w+)\.ts\n/.exec(code)?.[1];
    return {
      page,
      code,
      output,
      isModule: moduleName !== undefined,
      name: moduleName ?? `${page.replace(/^docs\/|\.md$/g, "").replace("/", "-")}-${index + 1}`,
    };
  }),
);
