/** Runs every test file with the current Node. Node 20's test runner cannot take a pattern, so the files are listed here. */
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { join } from "node:path";

const filters = process.argv.slice(2);
const files = readdirSync("test", { recursive: true, encoding: "utf8" })
  .filter((file) => file.endsWith(".test.js") && (filters.length === 0 || filters.some((each) => file.includes(each))))
  .map((file) => join("test", file))
  .sort();
if (files.length === 0) throw new Error(`no test file matches ${filters.join(" or ")}`);
const flags = ["--test", "--test-reporter=spec", "--test-concurrency=2", "--test-timeout=300000"];
process.exitCode = spawnSync(process.execPath, [...flags, ...files], { stdio: "inherit" }).status ?? 1;
