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
