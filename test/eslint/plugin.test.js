import assert from "node:assert/strict";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import plugin from "asyncio-ts/eslint";
import { root, script, start } from "../support/programs.js";

/** Inside the checkout, where the package can be imported by its name. */
function project(name, files) {
  const folder = join(root, "build/eslint", name);
  mkdirSync(folder, { recursive: true });
  for (const [file, text] of Object.entries(files)) writeFileSync(join(folder, file), text);
  return folder;
}

const tool = (path, cwd, ...args) =>
  start(process.execPath, [join(root, "node_modules", path), ...args], { cwd }).ended;

test("its name and version are the package's: see src/eslint/index.ts", () => {
  const { name, version } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  assert.deepEqual(plugin.meta, { name, version });
});

test("importing it does not load ESLint", async () => {
  const { stdout } = await script(`await import("asyncio-ts/eslint");
    const { cache } = (await import("node:module")).createRequire(import.meta.url);
    console.log(Object.keys(cache).filter((file) => /node_modules.eslint/.test(file)).length);`).ended;
  assert.equal(stdout, "0\n");
});

for (const [config, text] of Object.entries({
  "eslint.config.mjs": `import asyncio from "asyncio-ts/eslint";
    import { defineConfig } from "eslint/config";
    export default defineConfig([{ plugins: { "asyncio-ts": asyncio }, extends: ["asyncio-ts/recommended"] }]);`,
  "eslint.config.cjs": 'module.exports = [require("asyncio-ts/eslint").configs.recommended];',
})) {
  test(`eslint --fix with ${config} fixes what is sure and reports the rest, and keeps a BOM and CRLF`, async () => {
    const program = (listener) =>
      `\ufeffconst { sleep } = require("asyncio-ts");\r\nprocess.on("é", ${listener});\r\nsleep(5000).then();\r\n`;
    const folder = project(config, { [config]: text, "app.cjs": program("() => sleep(1)") });
    const { code, stdout, stderr } = await tool("eslint/bin/eslint.js", folder, "--fix", "--format=json", "app.cjs");
    assert.equal(code, 1, stderr);
    assert.deepEqual(
      JSON.parse(stdout)[0].messages.map(({ line, message }) => [line, message]),
      [[3, '`5000` looks like milliseconds, but a number here is seconds. Give the unit, as in "5s".']],
    );
    assert.equal(readFileSync(join(folder, "app.cjs"), "utf8"), program("async () => await sleep(1)"));
  });
}

test("its types fit defineConfig and tseslint.config", async () => {
  const folder = project("types", {
    "tsconfig.json": JSON.stringify({ extends: "../../../tsconfig.json", include: ["config.ts"] }),
    "config.ts": `import asyncio from "asyncio-ts/eslint";
      import { defineConfig } from "eslint/config";
      import tseslint from "typescript-eslint";
      const { recommended } = asyncio.configs;
      defineConfig([recommended, { plugins: { asyncio }, extends: [recommended] }]);
      tseslint.config(recommended, { plugins: { asyncio }, extends: [recommended] });
      // @ts-expect-error There is one config.
      asyncio.configs.strict;`,
  });
  const { code, stdout } = await tool("typescript/bin/tsc", folder);
  assert.deepEqual([code, stdout], [0, ""]);
});
