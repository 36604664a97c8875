// Every ```ts block of the manual is a whole program. It is type-checked and run, and must print the ```text block
// that follows it, in which "…" stands for anything. A block that begins with "// name.ts" is a module for the others.
import assert from "node:assert/strict";
import { mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, test } from "node:test";
import { root, start } from "../support/programs.js";
import { pages, read } from "./pages.js";

const folder = join(root, "build/docs");

const blocks = pages.flatMap((page) =>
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

before(async () => {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  for (const { name, code } of blocks) writeFileSync(join(folder, `${name}.ts`), code);
  const config = {
    extends: "../../tsconfig.json",
    compilerOptions: { noEmit: false, rootDir: ".", outDir: "out" },
    include: ["*.ts"],
  };
  writeFileSync(join(folder, "tsconfig.json"), JSON.stringify(config));
  const { code, stdout } = await start(process.execPath, ["node_modules/typescript/bin/tsc", "-p", folder]).ended;
  assert.equal(code, 0, stdout);
});

for (const { page, name, output } of blocks.filter((block) => !block.isModule)) {
  test(`${page}: ${name}`, async () => {
    const { code, stdout, stderr } = await start(process.execPath, [`out/${name}.js`], { cwd: folder }).ended;
    const pattern = (output ?? "").replace(/[\\^$.*+?()[\]{}|]/g, "\\$&").replaceAll("…", ".*");
    assert.match(stdout + stderr, new RegExp(`^${pattern}$`));
    assert.equal(code, 0);
  });
}
