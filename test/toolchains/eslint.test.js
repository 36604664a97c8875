import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { attempt, project, slow, tool } from "../support/package.js";

const FILES = {
  "eslint.config.mjs": 'import asyncio from "asyncio-ts/eslint"; export default [asyncio.configs.recommended];',
  "ours.mjs": 'import { sleep } from "asyncio-ts"; sleep(5000);',
  "theirs.mjs": 'import { sleep } from "another-package"; sleep(5000);',
};

for (const version of ["9", "10"]) {
  test(`ESLint ${version} loads the plugin from the packed library`, slow, async () => {
    const folder = await project(undefined, `eslint@${version}`);
    for (const [name, text] of Object.entries(FILES)) writeFileSync(join(folder, name), text);
    const { code, stdout, stderr } = await attempt(folder, tool(folder, "eslint"), [
      "--format=json",
      "ours.mjs",
      "theirs.mjs",
    ]);
    assert.equal(code, 1, stderr);
    assert.deepEqual(
      JSON.parse(stdout).map(({ messages }) => messages.map(({ ruleId }) => ruleId)),
      [["asyncio-ts/no-dropped-coroutine", "asyncio-ts/no-millisecond-delay"], []],
    );
  });
}
