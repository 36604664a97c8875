// npm run soak [-- [--short] [WORD...]]
// With words, only the scenarios whose names have one of them run.
// Each scenario runs in its own process, on each driver, on loopback, and is bounded in count and time.
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { newEventLoop } from "asyncio-ts";
import { scenarios } from "./scenarios.js";

const scale = process.argv.includes("--short") ? 0.1 : 1;
const words = process.argv.slice(2).filter((each) => !each.startsWith("--"));
const chosen = Object.entries(scenarios).filter(
  ([name]) => words.length === 0 || words.some((word) => name.includes(word)),
);
if (chosen.length === 0) throw new Error(`no scenario matches ${words.join(" or ")}`);
let [passed, failed] = [0, 0];
for (const driver of ["node", "epoll", "uring"]) {
  try {
    newEventLoop({ driver }).close();
  } catch (error) {
    console.log(`skip ${driver}: ${error.message}`);
    continue;
  }
  for (const [name, { descriptorLimit, usesNoDriver, skip, timeLimit = 150 }] of chosen) {
    if (usesNoDriver && driver !== "node") continue;
    if (skip) {
      console.log(`skip ${name}: ${skip}`);
      continue;
    }
    const command = [process.execPath, "--expose-gc", join(import.meta.dirname, "run-one.js"), name, String(scale)];
    const limit = descriptorLimit ? `ulimit -n ${descriptorLimit}; ` : "";
    const env = { ...process.env, ASYNCIO_DRIVER: driver };
    const { status, stdout, stderr } = spawnSync("sh", ["-c", `${limit}exec "$@"`, "sh", ...command], {
      env,
      encoding: "utf8",
      timeout: (timeLimit + 30) * 1000,
      killSignal: "SIGKILL",
    });
    console.log(`${status === 0 ? "ok  " : "FAIL"} ${driver} ${name}: ${stdout.trim()}${stderr && `\n${stderr}`}`);
    if (status === 0) passed++;
    else failed++;
  }
}
console.log(`soak: ${passed} passed, ${failed} failed`);
process.exitCode = failed > 0 ? 1 : 0;
