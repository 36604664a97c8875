import { spawn, spawnSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("../..", import.meta.url));

/** Starts a program. `saw(pattern)` waits for its output, and `ended` for `{ code, signal, stdout, stderr }`. */
export function start(program, args, { env, input, ...options } = {}) {
  const environment = { ...process.env, NODE_TEST_CONTEXT: undefined, ...env };
  const child = spawn(program, args, {
    cwd: root,
    timeout: 120_000,
    killSignal: "SIGKILL",
    env: environment,
    ...options,
  });
  const output = { stdout: "", stderr: "" };
  const watchers = new Set();
  for (const name of ["stdout", "stderr"]) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
      for (const watcher of watchers) watcher();
    });
  }
  child.stdin.on("error", () => {});
  if (input !== undefined) child.stdin.end(input);
  const ended = new Promise((resolve, reject) => {
    child.on("error", reject).on("close", (code, signal) => resolve({ code, signal, ...output }));
  });
  const saw = (pattern) =>
    new Promise((resolve, reject) => {
      const look = () => {
        const match = pattern.exec(output.stdout + output.stderr);
        if (match) resolve(match);
      };
      watchers.add(look);
      look();
      ended.then(
        () => reject(new Error(`the program ended before ${pattern}:\n${output.stdout}${output.stderr}`)),
        reject,
      );
    });
  return { child, saw, ended };
}

/** Runs the package's command. */
export const cli = (args, options) => start(process.execPath, ["dist/cli.js", ...args], options);

/** Runs module code in a new Node process, with the library as `aio`. */
export function script(code, { flags = [], ...options } = {}) {
  return start(
    process.execPath,
    [...flags, "--input-type=module", "-e", `import * as aio from "asyncio-ts";\n${code}`],
    options,
  );
}

/** The `skip` option for a test that needs other programs. CI installs them, so nothing is skipped there. */
export function needs(...programs) {
  const missing = programs.filter((program) => spawnSync("sh", ["-c", 'command -v "$0"', program]).status !== 0);
  return { skip: missing.length > 0 && !process.env.CI && `${missing.join(", ")} is not installed` };
}

const folders = [];
process.on("exit", () => folders.forEach((folder) => rmSync(folder, { recursive: true, force: true })));

export function scratchFolder() {
  folders.push(mkdtempSync(join(tmpdir(), "aio-test-")));
  return folders.at(-1);
}

export const tlsFile = (name) => join(root, "test/fixtures/tls", name);
export const identity = (name) => ({
  key: readFileSync(tlsFile(`${name}.key`)),
  cert: readFileSync(tlsFile(`${name}.pem`)),
});
export const ca = readFileSync(tlsFile("ca.pem"));
