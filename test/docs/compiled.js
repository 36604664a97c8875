import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { root } from "../support/programs.js";
import { blocks } from "./pages.js";

const folder = join(root, "build/docs-services");
mkdirSync(folder, { recursive: true });

/** Gives the path of the manual's module `name`, as JavaScript. */
export function compiled(name) {
  const path = join(folder, `${name}.js`);
  const { code } = blocks.find((block) => block.name === name);
  writeFileSync(path, ts.transpile(code, { module: ts.ModuleKind.ESNext, target: ts.ScriptTarget.ES2023 }));
  return path;
}
