// Programs that end threads and pools badly, for both the quick tests and the soak.
import assert from "node:assert/strict";
import { awkwardUrl } from "./jobs.js";
import { survivorsOf } from "./processes.js";
import { script, start } from "./programs.js";

/** Module code that defines `job(name)`. */
export const WITH_JOBS = `const job = (name) => aio.threadFunction(${JSON.stringify(awkwardUrl)}, name);`;

export async function killThreads(kind, count, env) {
  const args = ["test/fixtures/jobs/kill-threads.js", kind, String(count)];
  const outcome = await start(process.execPath, args, { env, timeout: 145_000 }).ended;
  assert.deepEqual(outcome, { code: 0, signal: null, stdout: `${count} ended\n`, stderr: "" });
}

/** What the job `print` writes. */
export function printed(count) {
  const numbers = [...Array(count).keys()];
  return {
    stdout: numbers.map((i) => `out ${i} ${"é".repeat(50)}\n`).join(""),
    stderr: numbers.map((i) => (i % 100 === 0 ? `err ${i}\n` : "")).join(""),
  };
}

export function assertPrinted({ stdout, stderr }, count) {
  const expected = printed(count);
  assert.equal(stderr, expected.stderr);
  assert.ok(stdout === expected.stdout, `${stdout.split("\n").length - 1} lines came, for ${count}`);
}

export const PARENT_ENDINGS = {
  "process.exit": ({ child }) => child.stdin.write("exit"),
  "an uncaught error": ({ child }) => child.stdin.write("throw"),
  SIGHUP: ({ child }) => child.kill("SIGHUP"),
  SIGKILL: ({ child }) => child.kill("SIGKILL"),
  // Each is a new press, and the first only begins a shutdown that the busy job holds up.
  "Ctrl-C, until it works"({ child }) {
    const pressing = setInterval(() => child.kill("SIGINT"), 150);
    child.once("exit", () => clearInterval(pressing));
  },
};

/** Ends the parent of a pool's process that is busy, and waits for the process that its job names to end too. */
export async function endParent(end, { underRun, busyJob = "tellPidAndSpin" }) {
  const parent = script(`${WITH_JOBS}
    process.stdin.on("data", (order) => { if (String(order) === "exit") process.exit(); throw new Error("bug"); });
    const main = () => aio.wrapFuture(new aio.ProcessPoolExecutor().submit(job("${busyJob}")));
    await ${underRun ? "aio.run(main, { shutdownTimeout: 100 })" : "main()"};`);
  const pid = Number((await parent.saw(/worker (\d+)\n/))[1]);
  end(parent);
  assert.deepEqual(await survivorsOf([pid]), []);
  return await parent.ended;
}
