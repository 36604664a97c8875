import assert from "node:assert/strict";
import { cpSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { attempt } from "../support/package.js";
import { root, scratchFolder } from "../support/programs.js";

/** What a program imports, by the name of its probe. */
export const SPECIFIERS = {
  dataloader: "dataloader",
  tarn: "tarn",
  ioredis: "ioredis",
  pg: "pg",
  postgres: "postgres",
  mysql2: "mysql2/promise",
  undici: "undici",
  openai: "openai",
  anthropic: "@anthropic-ai/sdk",
};
export const ALL = Object.keys(SPECIFIERS);

const lines = (names, line) => names.map((name) => line(name, JSON.stringify(SPECIFIERS[name]))).join("\n");

/** Ways to load packages, each under its name, with the library as `aio` and the fixture as `probes`. */
export const LOAD = {
  import: (names) =>
    `import * as aio from "asyncio-ts"; import probes from "./probes.cjs";\n` +
    lines(names, (name, from) => `import ${name} from ${from};`),
  "import()": (names) =>
    `import * as aio from "asyncio-ts"; import probes from "./probes.cjs";\n` +
    lines(names, (name, from) => `const { default: ${name} } = await import(${from});`),
  require: (names) =>
    `const aio = require("asyncio-ts"), probes = require("./probes.cjs");\n` +
    lines(
      names,
      (name, from) =>
        `const ${name} = (({ default: main }, whole) => main ?? whole)(require(${from}), require(${from}));`,
    ),
};

export const report = (names, giveUpMs) => `probes.report(aio, { ${names.join(", ")} }, ${giveUpMs});`;

export function write(folder, files) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

export function link(folder, name, target) {
  mkdirSync(dirname(join(folder, name)), { recursive: true });
  symlinkSync(target, join(folder, name));
}

/** A real copy of a package that has no dependencies, perhaps with another version in its manifest. */
export function copy(folder, name, from, version) {
  cpSync(join(root, "node_modules", from), join(folder, name), { recursive: true });
  const manifest = JSON.parse(readFileSync(join(folder, name, "package.json")));
  write(folder, { [`${name}/package.json`]: JSON.stringify({ ...manifest, version: version ?? manifest.version }) });
}

/** A project with a copy of the built library, links to the checkout's `linked` packages, and `files`. */
export function linkedProject(files, linked = ALL) {
  const folder = scratchFolder();
  cpSync(join(root, "test/fixtures/auto"), folder, { recursive: true });
  for (const name of ["dist", "package.json"]) {
    const filter = (path) => !/types$|\.map$/.test(path);
    cpSync(join(root, name), join(folder, "node_modules/asyncio-ts", name), { recursive: true, filter });
  }
  for (const name of linked.map((each) => SPECIFIERS[each]?.replace("/promise", "") ?? each)) {
    link(folder, `node_modules/${name}`, join(root, "node_modules", name));
  }
  write(folder, { "package.json": "{}", ...files });
  return folder;
}

/** Runs Node, which must succeed. Gives the last line of its output, and its warnings of every kind. */
export async function node(folder, ...args) {
  const { code, stdout, stderr } = await attempt(folder, process.execPath, args, { ASYNCIO_DRIVER: "node" });
  assert.equal(code, 0, stdout + stderr);
  // A loaded machine, or a call that is not meant to stop, can overrun.
  const warnings = stderr.split("\n").filter((line) => /Warning/.test(line) && !line.includes("ASYNCIO_OVERRUN"));
  return { output: stdout.trim().split("\n").at(-1), warnings };
}

export const ALL_STOPPED = { output: "[]", warnings: [] };

export const AUTO = 'import "asyncio-ts/auto";\n';
export const BY_HAND = 'import { instrument } from "asyncio-ts/instrument";\n';
/** One CommonJS package and one of ES modules, both quick to load. */
export const SMALL = ["dataloader", "postgres"];

export const program = (way, names, giveUpMs) => `${LOAD[way](names)}\n${report(names, giveUpMs)}`;

/** A test for each `[file name, text, ...flags]`. They share a project, so that tsx compiles its copy of the library once. */
export function testWays(ways) {
  const shared = linkedProject({}, [...ALL, "tsx"]);
  for (const [index, [way, [name, text, ...flags]]] of Object.entries(ways).entries()) {
    test(way, async () => {
      const file = `${index}-${name}`;
      write(shared, { [file]: text });
      assert.deepEqual(await node(shared, ...flags, file), ALL_STOPPED);
    });
  }
}
