import assert from "node:assert/strict";
import { join } from "node:path";
import { describe, test } from "node:test";
import {
  ALL,
  ALL_STOPPED,
  AUTO,
  BY_HAND,
  copy,
  link,
  linkedProject,
  LOAD,
  node,
  program,
  report,
  SMALL,
  testWays,
  write,
} from "./auto-support.js";

const REQUIRE_AUTO = 'require("asyncio-ts/auto");\n';

describe("asyncio-ts/auto instruments", { concurrency: 2 }, () => {
  const WAYS = {
    "static imports": ["main.mjs", AUTO + program("import", ALL)],
    "dynamic imports": ["main.mjs", AUTO + program("import()", ALL)],
    "what is required": ["main.cjs", REQUIRE_AUTO + program("require", ALL)],
    "with --import": ["main.mjs", program("import", ALL), "--import", "asyncio-ts/auto"],
    "with --require": ["main.mjs", program("import", SMALL), "--require", "asyncio-ts/auto"],
    "CommonJS, with --import": ["main.cjs", program("require", SMALL), "--import", "asyncio-ts/auto"],
    // Node's loader hooks change between versions, so each meets tsx once. The other ways are in auto-compilers.
    "with --import after tsx": ["main.mts", program("import", SMALL), "--import", "tsx", "--import", "asyncio-ts/auto"],
    "where require cannot load ES modules": [
      "main.mjs",
      // They are then instrumented by a dynamic import, which Node 26 finishes only after the program has begun.
      `${AUTO}await import("postgres"); await new Promise(setImmediate);\n${program("import", SMALL)}`,
      "--no-experimental-require-module",
    ],
  };
  testWays(WAYS);

  test("nothing if it is not loaded, so the probes can tell", async () => {
    const { output } = await node(linkedProject({ "main.mjs": program("import", ALL, 300) }), "main.mjs");
    assert.deepEqual(JSON.parse(output), ALL);
  });

  test("a package before the next import uses it", async () => {
    const files = {
      "main.mjs": `${AUTO} import "./first.mjs";`,
      "first.mjs": `${LOAD.import(["postgres", "undici"])} import { fetch } from "undici";
        if (fetch !== undici.fetch) throw new Error("a named import has the old function");
        ${report(["postgres", "undici"])}`,
    };
    assert.deepEqual(await node(linkedProject(files), "main.mjs"), ALL_STOPPED);
  });

  test("the imports of an ES module that is required", async () => {
    const files = {
      "main.cjs": `${REQUIRE_AUTO} ${LOAD.require([])} const { postgres } = require("./db.mjs"); ${report(["postgres"])}`,
      "db.mjs": 'export { default as postgres } from "postgres";',
    };
    assert.deepEqual(await node(linkedProject(files), "main.cjs"), ALL_STOPPED);
  });

  test("an SDK that is reached through a file other than its main one", async () => {
    const text = `${AUTO} ${LOAD.import([])} import { OpenAI as openai } from "openai/client";
      const { Anthropic: anthropic } = await import("@anthropic-ai/sdk/client"); ${report(["openai", "anthropic"])}`;
    assert.deepEqual(await node(linkedProject({ "main.mjs": text }), "main.mjs"), ALL_STOPPED);
  });

  for (const [where, flags, first] of [
    ["that imports it", [], AUTO],
    ["that inherits --import", ["--import", "asyncio-ts/auto"], ""],
  ]) {
    test(`in a worker thread ${where}`, async () => {
      const files = {
        "main.mjs": 'import { Worker } from "node:worker_threads"; new Worker("./worker.mjs");',
        "worker.mjs": `${first} ${LOAD.import(SMALL)} const { default: openai } = await import("openai");
          ${report([...SMALL, "openai"])}`,
      };
      assert.deepEqual(await node(linkedProject(files), ...flags, "main.mjs"), ALL_STOPPED);
    });
  }

  for (const statically of [true, false]) {
    test(`nested, aliased and pnpm's copies, imported ${statically ? "statically" : "later"}`, async () => {
      const exported =
        'export { default as dataloader } from "dataloader"; export { default as postgres } from "postgres";';
      const places = { nested: "nested", stored: "stored", aliased: "./aliased.mjs", beside: "./beside/index.mjs" };
      const loads = Object.entries(places).map(([name, from]) =>
        statically ? `import * as ${name} from "${from}";` : `const ${name} = await import("${from}");`,
      );
      const copies = Object.keys(places).flatMap((place) => SMALL.map((name) => `${name}_${place}: ${place}.${name}`));
      const folder = linkedProject({ "main.mjs": AUTO + LOAD.import([]) + loads.join("\n") + report(copies) }, []);
      const store = "node_modules/.pnpm";
      for (const user of ["node_modules/nested", `${store}/stored@1.0.0/node_modules/stored`, "beside"]) {
        write(folder, { [`${user}/package.json`]: '{ "main": "index.mjs" }', [`${user}/index.mjs`]: exported });
      }
      link(folder, "node_modules/stored", join(folder, store, "stored@1.0.0/node_modules/stored"));
      for (const name of SMALL) {
        copy(folder, `node_modules/nested/node_modules/${name}`, name);
        copy(folder, `beside/node_modules/${name}`, name);
        copy(folder, `node_modules/other-${name}`, name);
        copy(folder, `${store}/${name}@9/node_modules/${name}`, name);
        link(folder, `${store}/stored@1.0.0/node_modules/${name}`, join(folder, store, `${name}@9/node_modules`, name));
      }
      write(folder, {
        "package.json": '{ "dependencies": { "other-postgres": "npm:postgres@4" } }',
        "aliased.mjs": exported.replaceAll('from "', 'from "other-'),
      });
      assert.deepEqual(await node(folder, "main.mjs"), ALL_STOPPED);
    });
  }

  test("no package that is installed and not imported, and does not load it", async () => {
    const folder = linkedProject({ "main.mjs": `${AUTO} console.log("[]");` }, []);
    for (const name of ["openai", "pg"]) {
      const loaded = `process.emitWarning("${name} was loaded");`;
      const files = {
        "package.json": JSON.stringify({ name, version: "6.0.0" }),
        "index.js": loaded,
        "index.mjs": loaded,
      };
      write(join(folder, "node_modules", name), files);
    }
    assert.deepEqual(await node(folder, "main.mjs"), ALL_STOPPED);
  });

  test("what instrument() was also given, even after that is disposed of", async () => {
    const text = `${AUTO} ${BY_HAND} ${LOAD.import(SMALL)} instrument({ ${SMALL} }).dispose(); ${report(SMALL)}`;
    assert.deepEqual(await node(linkedProject({ "main.mjs": text }), "main.mjs"), ALL_STOPPED);
  });
});

describe("asyncio-ts/auto warns", { concurrency: 2 }, () => {
  const EARLY = `${LOAD.import(["dataloader", "pg"])} ${AUTO} ${BY_HAND}`;

  test("once of the packages that were loaded before it, and instruments them", async () => {
    const { output, warnings } = await node(
      linkedProject({ "main.mjs": EARLY + report(["dataloader", "pg"]) }),
      "main.mjs",
    );
    assert.deepEqual([output, warnings.length], ["[]", 1]);
    assert.match(warnings[0], /ASYNCIO_LOADED_EARLY.* dataloader and pg were loaded .* instrument\(\)/);
  });

  test("of nothing that is then given to instrument()", async () => {
    const text = `${EARLY} await aio.sleep("10ms"); instrument({ dataloader, pg }); ${report(["dataloader", "pg"])}`;
    assert.deepEqual(await node(linkedProject({ "main.mjs": text }), "main.mjs"), ALL_STOPPED);
  });

  test("while the program runs, and not only as it ends", async () => {
    const text = `${EARLY} const timer = setTimeout(() => {}, 60_000);
      process.on("warning", ({ code }) => (console.log(code), clearTimeout(timer)));`;
    assert.equal((await node(linkedProject({ "main.mjs": text }), "main.mjs")).output, "ASYNCIO_LOADED_EARLY");
  });

  for (const [how, before, after] of [
    ["auto", AUTO, ""],
    ["instrument()", BY_HAND, `instrument({ ${SMALL} });`],
    ["both", AUTO + BY_HAND, `instrument({ ${SMALL} });`],
  ]) {
    test(`once of each unknown version, which is left alone: ${how}`, async () => {
      const folder = linkedProject({ "main.mjs": before + LOAD.import(SMALL) + after + report(SMALL, 300) }, []);
      for (const name of SMALL) copy(folder, `node_modules/${name}`, name, "99.0.0");
      const { output, warnings } = await node(folder, "main.mjs");
      assert.deepEqual(JSON.parse(output), SMALL);
      const named = warnings.map((line) => /ASYNCIO_UNSUPPORTED_PACKAGE.* (\w+) 99.0.0 is left alone/.exec(line)?.[1]);
      assert.deepEqual(named.sort(), SMALL);
    });
  }

  test("once of a package that is not as expected, and the program goes on", async () => {
    const files = {
      "main.cjs": `${REQUIRE_AUTO} require("pg"); console.log(require("pg").answer);`,
      "node_modules/pg/package.json": '{ "name": "pg", "version": "8.20.0" }',
      "node_modules/pg/index.js": "exports.answer = 42;",
    };
    const { output, warnings } = await node(linkedProject(files, []), "main.cjs");
    assert.deepEqual([output, warnings.length], ["42", 1]);
    assert.match(warnings[0], /pg is left alone.* not as expected/);
  });
});
