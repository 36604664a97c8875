// test.ts [--build] [--full | --by-version] [WORD...]
// Runs test files with the current Node. Node 20's test runner cannot take a pattern, so the files are listed here.
import { spawnSync } from "node:child_process";
import { mkdtempSync, readdirSync, rmSync } from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join, sep } from "node:path";
import { parseArgs } from "node:util";

/** The tests of what rests on V8 or on Node's internals, which each version of Node must pass. */
const BY_VERSION = [
  /^(base|core|drivers|scheduler)\//,
  /^tasks\/promises\//,
  /^http\/(http2|request-|same-as-listen-(node|server|socket)|timeout)/,
  /^http\/fetch\/node-/,
  /^instrument\/(auto\.|scopes|http\/(?!clients|versions))/,
  /^testing\/(real|intercept)\/(?!packages)/,
  /^threads\/linked-package/,
];

const { values: flags, positionals: words } = parseArgs({
  allowPositionals: true,
  options: { build: { type: "boolean" }, full: { type: "boolean" }, "by-version": { type: "boolean" } },
});
const files = readdirSync("test", { recursive: true, encoding: "utf8" })
  .map((file) => file.replaceAll(sep, "/"))
  .filter((file) => file.endsWith(".test.js") && (words.length === 0 || words.some((each) => file.includes(each))))
  .filter((file) => flags["by-version"] !== true || BY_VERSION.some((pattern) => pattern.test(file)))
  .sort();
if (files.length === 0) throw new Error(`no test file matches ${words.join(" or ")}`);

function run(program: string, args: string[], options: object): void {
  const { status } = spawnSync(program, args, { stdio: "inherit", ...options });
  if (status !== 0) process.exit(status ?? 1);
}

if (flags.build === true && process.env.TEST_BUILT !== "1") run("npm run -s build", [], { shell: true });
// Thousands of processes and threads load the same modules. From Node 22 on, they can share the compiled code.
const compileCache = mkdtempSync(join(tmpdir(), "aio-compiled-"));
process.on("exit", () => rmSync(compileCache, { recursive: true, force: true }));
const extent = { ...(flags.full && { TEST_FULL: "1" }), ...(flags["by-version"] && { TEST_BY_VERSION: "1" }) };
// Many tests mostly wait, so more files run at once than there are cores.
const concurrency = Math.min(2 * availableParallelism(), 8);
run(
  process.execPath,
  ["--test", "--test-reporter=spec", `--test-concurrency=${concurrency}`, "--test-timeout=600000"].concat(
    files.map((file) => join("test", file)),
  ),
  { env: { NODE_COMPILE_CACHE: compileCache, ...process.env, ...extent } },
);
