import { readFileSync } from "node:fs";
import { threadFunction } from "asyncio-ts";

export const jobsUrl = new URL("../fixtures/jobs/jobs.js", import.meta.url);
export const job = (name) => threadFunction(jobsUrl, name);
export const sharedFlags = () => new Int32Array(new SharedArrayBuffer(8));

export const awkwardUrl = new URL("../fixtures/jobs/awkward.js", import.meta.url);
export const awkward = (name) => threadFunction(awkwardUrl, name);

/** Whether a process has ended. An orphan may stay a zombie where process 1 reaps nobody. */
export function hasEnded(pid) {
  try {
    process.kill(pid, 0);
    return process.platform === "linux" && /\) Z /.test(readFileSync(`/proc/${pid}/stat`, "latin1"));
  } catch {
    return true;
  }
}
