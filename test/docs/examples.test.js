// Every ```ts block of the manual is a whole program. It is type-checked and run, and must print the ```text block
// that follows it, in which "…" stands for anything. A block that begins with "// name.ts" is a module for the others.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { before, test } from "node:test";
import { root, start } from "../support/programs.js";

const pages = [
  "README.md",
  ...readdirSync(join(root, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const read = (page) => readFileSync(join(root, page), "utf8");
const folder = join(root, "build/docs");

const blocks = pages.flatMap((page) =>
  [...read(page).matchAll(/^```ts\n([^]*?)^```\n(?:\n```text\n([^]*?)^```\n)?/gm)].map(([, code, output], index) => {
    const moduleName = /^\/\/ (\w+)\.ts\n/.exec(code)?.[1];
    return {
      page,
      code,
      output,
      isModule: moduleName !== undefined,
      name: moduleName ?? `${page.replace(/^docs\/|\.md$/g, "")}-${index + 1}`,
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

test("links between pages lead somewhere", () => {
  const broken = pages.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:|#)([^)#]+)/g)]
      .map((match) => join(dirname(page), match[1]))
      .filter((target) => !existsSync(join(root, target))),
  );
  assert.deepEqual(broken, []);
});

test("every waiting call's doc comment says what happens if it is cancelled", () => {
  const types = join(root, "dist/types");
  const calls = readdirSync(types, { recursive: true })
    .filter((file) => file.endsWith(".d.ts"))
    .flatMap((file) => [
      ...readFileSync(join(types, file), "utf8").matchAll(
        /\/\*\*((?:(?!\*\/)[^])*)\*\/\s+(?:export declare function |abstract )?(\w+)[<(](?:(?!\/\*\*|;\n {0,4}[a-z}])[^])*?\): Coroutine</g,
      ),
    ]);
  const silent = calls
    .filter(([, comment, name]) => !comment.includes("If cancelled:") && name !== "coroutine")
    .map((match) => match[2]);
  assert.deepEqual([calls.length > 50, silent], [true, []]);
});
