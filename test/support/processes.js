import { readdirSync, readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";

/** An orphan that has been killed stays a zombie where process 1 does not reap. */
export function isAlive(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

/** The ids of this process's children, zombies included, as one string. */
export function children() {
  return readFileSync(`/proc/self/task/${process.pid}/children`, "utf8").trim();
}

/** Gives the processes that have not ended after a generous wait, and kills them. */
export async function survivorsOf(pids) {
  for (let tries = 0; tries < 1000 && pids.some(isAlive); tries++) await setTimeout(10);
  const survivors = pids.filter(isAlive);
  for (const pid of survivors) process.kill(pid, "SIGKILL");
  return survivors;
}

/** The ids of the living processes that have this argument. */
export function processesWith(argument) {
  return readdirSync("/proc")
    .map(Number)
    .filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0").includes(argument);
      } catch {
        return false;
      }
    });
}

/** Waits for a program to print "pids 1 2 3". */
export const pidsOf = async (program) => (await program.saw(/pids (.*)\n/))[1].split(" ").map(Number);
