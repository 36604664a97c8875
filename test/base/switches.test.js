import assert from "node:assert/strict";
import { test } from "node:test";
import { script } from "../support/programs.js";

test("0, false, off and no turn ASYNCIO_DEBUG off", async () => {
  const off = ["", " ", "0", "false", "FALSE", "off", "Off", "no", " no\r", '"0"', "''"];
  const on = ["1", "true", "on", "yes", "10", "notice"];
  const { stdout } = await script(`
    const isOn = (value) => ((process.env.ASYNCIO_DEBUG = value), aio.run(() => aio.getRunningLoop().getDebug()));
    console.log(JSON.stringify(await Promise.all(${JSON.stringify([...off, ...on])}.map(isOn))));`).ended;
  assert.deepEqual(JSON.parse(stdout), [...off.map(() => false), ...on.map(() => true)]);
});

test("off and no turn ASYNCIO_INSPECT off", async () => {
  const code = `import { existsSync } from "node:fs";
    process.once("beforeExit", () => console.log("%s", existsSync(\`/tmp/asyncio-ts-\${process.geteuid()}/\${process.pid}.sock\`)));`;
  const listens = async (value) => (await script(code, { env: { ASYNCIO_INSPECT: value } }).ended).stdout;
  assert.deepEqual(await Promise.all(["off", "No", "yes"].map(listens)), ["false\n", "false\n", "true\n"]);
});
