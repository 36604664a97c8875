// asyncio-ts/auto under test runners, on other runtimes, beside OpenTelemetry, and with older versions.
import assert from "node:assert/strict";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { attempt, project, slow, tool } from "../support/package.js";
import { needsPostgres, startPostgres } from "../support/postgres.js";
import { root } from "../support/programs.js";
import { needsRedis, startRedis } from "../support/redis.js";
import { ALL, AUTO, link, linkedProject, LOAD, node, report, write } from "./auto-support.js";

const NAMES = ["dataloader", "ioredis", "pg", "postgres", "openai"];
const spec = (names) => `test("calls stop", () => check(aio, { ${names} }), 60_000);`;
const imported = (names) => `${LOAD.import(names)} import check from "./checks.cjs"; ${spec(names)}`;
const required = (names) => `${LOAD.require(names)} const check = require("./checks.cjs"); ${spec(names)}`;

async function pass(folder, program, ...args) {
  const { code, stdout, stderr } = await attempt(folder, program, args, { ASYNCIO_DRIVER: "node" });
  assert.equal(code, 0, stdout + stderr);
  assert.doesNotMatch(stdout + stderr, /ASYNCIO_(?!OVERRUN)|DeprecationWarning/);
  return stdout + stderr;
}

function linkPackages(folder, names) {
  for (const name of names) link(folder, `node_modules/${name}`, join(root, "node_modules", name));
}

describe("vitest", () => {
  const WAYS = {
    "from the test file, in a process": [{ pool: "forks" }, AUTO],
    "in a sandbox": [{ pool: "vmThreads", setupFiles: ["asyncio-ts/auto"] }, ""],
    "from setupFiles, in a thread": [{ pool: "threads", setupFiles: ["asyncio-ts/auto"] }, ""],
  };
  for (const [way, [options, first]] of Object.entries(WAYS)) {
    test(way, async () => {
      const files = {
        "vitest.config.mjs": `export default ${JSON.stringify({ test: { ...options, globals: true } })};`,
        "calls.spec.mjs": first + imported(NAMES),
      };
      const folder = linkedProject(files, [...ALL, "vitest"]);
      assert.match(await pass(folder, process.execPath, "node_modules/vitest/vitest.mjs", "run"), /Tests +1 passed/);
    });
  }
});

for (const version of ["29.7.0", "30.5.2"]) {
  describe(`Jest ${version}`, slow, () => {
    const COMMONJS = NAMES.filter((name) => name !== "postgres");
    const SET_UP = "--setupFiles=asyncio-ts/auto";
    let folder;
    before(async () => {
      folder = await project("auto", `jest@${version}`);
      linkPackages(folder, NAMES);
      write(folder, {
        "first.spec.cjs": `require("asyncio-ts/auto"); ${required(COMMONJS)}`,
        "plain-1.spec.cjs": required(COMMONJS),
        "plain-2.spec.cjs": `${required(["dataloader"])}
          jest.mock("pg", () => "a mock");
          test("a mock is left alone", () => expect(require("pg")).toBe("a mock"));`,
        "modules.spec.mjs": imported(NAMES),
      });
    });
    const jest = (flags, ...args) =>
      pass(
        folder,
        process.execPath,
        ...flags,
        "node_modules/jest/bin/jest.js",
        "--runInBand",
        "--transform={}",
        ...args,
      );
    const match = (name) => `--testMatch=**/${name}`;

    test("from the test file", async () => assert.match(await jest([], match("first.*")), /Tests: +1 passed/));
    test("from setupFiles, for one file after another", async () =>
      assert.match(await jest([], SET_UP, match("plain*")), /Tests: +3 passed/));
    test("with ES modules", async () => {
      write(folder, { "set-up.mjs": AUTO });
      const output = await jest(["--experimental-vm-modules"], "--setupFiles=./set-up.mjs", match("modules.*"));
      assert.match(output, /Tests: +1 passed/);
    });
  });
}

describe("beside OpenTelemetry", { skip: slow.skip || needsPostgres.skip || needsRedis.skip }, () => {
  const PARTS = `api@1.9.1 sdk-trace-node@2.12.2 instrumentation@0.223.3 instrumentation-http@0.223.3
    instrumentation-ioredis@0.71.0 instrumentation-pg@0.76.0 instrumentation-undici@0.33.0`;
  let folder, postgres, redis;
  before(async () => {
    folder = await project("auto", ...PARTS.split(/\s+/).map((part) => `@opentelemetry/${part}`));
    linkPackages(folder, ["pg", "ioredis"]);
    write(folder, {
      "main.cjs": `require("./traced.cjs")(require("asyncio-ts"),
        { http: require("node:http"), pg: require("pg"), Redis: require("ioredis") });`,
      "hooks.mjs": `import { register } from "node:module"; import "./telemetry.cjs";
        register("@opentelemetry/instrumentation/hook.mjs", import.meta.url);`,
      "main.mjs": `import * as aio from "asyncio-ts"; import http from "node:http"; import pg from "pg";
        import Redis from "ioredis"; import traced from "./traced.cjs"; await traced(aio, { http, pg, Redis });`,
      "others.mjs": LOAD.import(["postgres", "openai"]) + report(["postgres", "openai"]),
    });
    linkPackages(folder, ["postgres", "openai"]);
    [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
  });
  after(() => Promise.all([postgres?.stop(), redis?.stop()]));

  const EXPECTED = `${["pg", "ioredis", "http", "undici"].map((name) => `${name} TimeoutError traced`)} 1 two`;
  for (const [flag, theirs, main] of [
    ["--require", "./telemetry.cjs", "main.cjs"],
    ["--import", "./hooks.mjs", "main.mjs"],
  ]) {
    for (const order of [
      [theirs, "asyncio-ts/auto"],
      ["asyncio-ts/auto", theirs],
    ]) {
      const flags = order.flatMap((name) => [flag, name]);
      test(flags.join(" "), async () => {
        const { output, warnings } = await node(folder, ...flags, main, JSON.stringify(postgres.connection), redis.url);
        assert.deepEqual([output, warnings.filter((line) => line.includes("ASYNCIO"))], [EXPECTED, []]);
        if (flag === "--import") assert.equal((await node(folder, ...flags, "others.mjs")).output, "[]");
      });
    }
  }
});

test("in webpack's bundle it warns of what is inside, and instruments what is outside", slow, async () => {
  const folder = await project("auto", "webpack@5.114.1", "webpack-cli@6", "dataloader@2", "tarn@3");
  const names = ["dataloader", "tarn"];
  write(folder, { "main.mjs": AUTO + LOAD.import(names) + report(names, 3000) });
  const flags = ["--target=node", "--mode=production", "--fail-on-warnings", "--externals-type=commonjs"];
  await pass(folder, tool(folder, "webpack"), "./main.mjs", ...flags, "--externals=tarn");
  const { output, warnings } = await node(folder, "dist/main.js");
  assert.deepEqual([output, warnings.length], ['["dataloader"]', 1]);
  assert.match(warnings[0], /ASYNCIO_BUNDLED_PACKAGE.*instrument\(\{ dataloader \}\)/);
});

for (const [name, installed, ...run] of [
  ["bun", "bun@1.5.0"],
  ["deno", "deno@2.9.6", "run", "-A"],
]) {
  test(`${name} runs a program that imports it, and instrument() works there`, slow, async () => {
    const folder = await project("auto", installed, "dataloader@2");
    const byHand = 'import { instrument } from "asyncio-ts/instrument"; instrument({ dataloader });';
    write(folder, { "main.mjs": AUTO + LOAD.import(["dataloader"]) + byHand + report(["dataloader"]) });
    const env = { DENO_NO_UPDATE_CHECK: "1", DO_NOT_TRACK: "1" };
    const { code, stdout, stderr } = await attempt(folder, tool(folder, name), [...run, "main.mjs"], env);
    assert.deepEqual([code, stdout], [0, "[]\n"], stderr);
    assert.doesNotMatch(stderr, /instrument\(\)/);
  });
}

test("ioredis 5 and DataLoader 2.0 pass the same tests", { skip: slow.skip || needsRedis.skip }, async () => {
  const folder = await project(undefined, "ioredis@5.3.2", "dataloader@2.0.0");
  const env = {
    IOREDIS: join(folder, "node_modules/ioredis/built/index.js"),
    DATALOADER: join(folder, "node_modules/dataloader/index.js"),
  };
  const files = ["ioredis", "dataloader"].map((name) => `test/instrument/${name}.test.js`);
  const { code, stdout } = await attempt(root, process.execPath, ["--test", ...files], env);
  assert.equal(code, 0, stdout);
});
