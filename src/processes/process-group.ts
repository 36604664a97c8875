/** Finds out whether any process of a group still runs. Nothing announces the end of one that is not our child. */
import { readdirSync, readFileSync } from "node:fs";
import { codeOf } from "../drivers/system-error.ts";

type Membership = "running" | "zombie" | undefined;

/** Places in /proc/PID/stat, counted from after the program's name. */
const [STATE, GROUP, THREADS] = [0, 2, 17];

function membershipOf(pid: string, group: number): Membership {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    if (Number(fields[GROUP]) !== group) return undefined;
    // A process also shows as a zombie when only its first thread has ended.
    return fields[STATE] === "Z" && Number(fields[THREADS]) <= 1 ? "zombie" : "running";
  } catch {
    return undefined;
  }
}

function allPids(): string[] {
  try {
    return readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  } catch {
    return [];
  }
}

export class ProcessGroup {
  readonly #id: number;
  /** The member that was last seen running, which spares a search while it runs. */
  #running: string | undefined;
  /** What the last search found, if that was only zombies. */
  #zombies = "";

  constructor(leader: number) {
    this.#id = leader;
  }

  /** True if it cannot tell. Call it again after a pause: it needs two looks at a group of zombies. */
  mayBeRunning(): boolean {
    if (process.platform === "win32") return false; // There a signal has killed all that could be traced.
    try {
      process.kill(-this.#id, 0);
    } catch (error) {
      // macOS gives EPERM for a group that has only zombies.
      if (codeOf(error) === "ESRCH" || process.platform === "darwin") return false;
    }
    return process.platform !== "linux" || !this.#hasOnlyZombies();
  }

  /** They count for `kill`, and orphans stay zombies where process 1 does not reap, as in many containers. */
  #hasOnlyZombies(): boolean {
    if (this.#running !== undefined && membershipOf(this.#running, this.#id) === "running") return false;
    const before = this.#zombies;
    this.#zombies = "";
    const zombies: string[] = [];
    for (const pid of allPids()) {
      const membership = membershipOf(pid, this.#id);
      if (membership === "zombie") zombies.push(pid);
      if (membership !== "running") continue;
      this.#running = pid;
      return false;
    }
    // One search can miss the child of a member that forked and ended while it went on.
    this.#zombies = zombies.join();
    return this.#zombies !== "" && this.#zombies === before;
  }
}
