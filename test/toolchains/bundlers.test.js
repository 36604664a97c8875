import assert from "node:assert/strict";
import { copyFileSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { before, describe, test } from "node:test";
import { attempt, project, slow, succeed, tool } from "../support/package.js";
import { scratchFolder } from "../support/programs.js";

const isLinux = process.platform === "linux";
const FAST = isLinux ? /^(uring|epoll)$/ : /^node$/;

async function serve(folder, file, env) {
  const { code, stdout, stderr } = await attempt(folder, process.execPath, [file], env);
  assert.equal(code, 0, stderr);
  const report = JSON.parse(stdout);
  assert.equal(report.answer, "TimeoutError");
  return { ...report, stderr };
}

/** Runs a bundle where it was made, and alone in another folder, as in a container. */
async function checkBundle(folder, file) {
  assert.ok(!readFileSync(join(folder, file), "utf8").includes(folder), "the bundle names the folder it was made in");
  const here = await serve(folder, file);
  assert.match(here.driver, FAST);
  assert.match(here.thread, /^workers start from a file .* mark asyncio-ts as external/);
  assert.equal(here.stderr, "");

  const elsewhere = scratchFolder();
  copyFileSync(join(folder, file), join(elsewhere, basename(file)));
  const alone = await serve(elsewhere, basename(file));
  assert.equal(alone.driver, "node");
  assert.match(alone.stderr, isLinux ? /ASYNCIO_BUNDLED.* without koffi.* mark asyncio-ts as external/ : /^$/);
  assert.equal((await serve(elsewhere, basename(file), { ASYNCIO_DRIVER: "node" })).stderr, "");
}

async function checkExternal(folder, file) {
  const { driver, thread, stderr } = await serve(folder, file);
  assert.match(driver, FAST);
  assert.deepEqual([thread, stderr], ["ran", ""]);
}

describe("esbuild", () => {
  let folder;
  before(async () => (folder = await project("bundled", "esbuild@0.28.2")));
  const bundle = (file, ...flags) =>
    succeed(
      folder,
      tool(folder, "esbuild"),
      "server.mjs",
      "--bundle",
      "--platform=node",
      `--outfile=${file}`,
      ...flags,
    );

  const OUTPUTS = { "out/plain.cjs": [], "out/plain.mjs": ["--format=esm"], "out/small.cjs": ["--minify"] };
  for (const [file, flags] of Object.entries(OUTPUTS)) {
    test(`a server works as ${file}, and says what it lacks`, async () => {
      await bundle(file, ...flags);
      await checkBundle(folder, file);
    });
  }

  test("with the package external, as the messages advise, nothing is lacking", async () => {
    await bundle("out/external.cjs", "--external:asyncio-ts");
    await checkExternal(folder, "out/external.cjs");
  });
});

describe("webpack", slow, () => {
  let folder;
  before(async () => (folder = await project("bundled", "webpack@5.114.1", "webpack-cli@6")));
  async function bundle(file, ...flags) {
    const args = ["./server.mjs", "--target=node", `--output-filename=${file}`, "--fail-on-warnings", ...flags];
    await succeed(folder, tool(folder, "webpack"), ...args);
    return `dist/${file}`;
  }

  for (const mode of ["production", "development"]) {
    test(`a server works in ${mode} mode, and says what it lacks`, async () =>
      checkBundle(folder, await bundle(`${mode}.js`, `--mode=${mode}`)));
  }

  test("with the package external, nothing is lacking", async () => {
    const flags = ["--mode=production", "--externals=asyncio-ts", "--externals-type=commonjs"];
    await checkExternal(folder, await bundle("external.js", ...flags));
  });
});
