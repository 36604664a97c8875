/** Ends a child and its descendants, such as the command under a shell. They have no process group of their own. */
import childProcess, { type ChildProcess } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { clearInterval, queueMicrotask, setInterval } from "../../base/real-timers.ts";
import { Signaller } from "../../processes/child-signals.ts";

/** Milliseconds between the first signal and SIGKILL. */
const SIGKILL_AFTER_MS = 1000;
/** Milliseconds between looks at whether they have gone. */
const POLL = 50;
/** The most times that the processes are listed to find one tree. */
const MOST_LISTINGS = 8;

interface Process {
  readonly pid: number;
  readonly parent: number;
  /** Tells it from a later process that is given its number. */
  readonly started: string;
}

export type Signal = NodeJS.Signals | number;

function fromProc(pid: number): Process[] {
  try {
    const stat = readFileSync(`/proc/${pid}/stat`, "latin1");
    // The program's name comes before these, and can hold any character.
    const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
    return fields[0] === "Z" ? [] : [{ pid, parent: Number(fields[1]), started: fields[19]! }];
  } catch {
    return [];
  }
}

function fromPs(): Process[] {
  const { stdout } = childProcess.spawnSync("/bin/ps", ["-A", "-o", "pid=,ppid=,state=,lstart="], { encoding: "utf8" });
  return [...(stdout ?? "").matchAll(/^ *(\d+) +(\d+) +[^Z\s]\S* +(.+)$/gm)].map(([, pid, parent, started]) => ({
    pid: Number(pid),
    parent: Number(parent),
    started: started!,
  }));
}

/** The live processes: at least `pids`, or else all. */
function list(pids?: number[]): Process[] {
  if (process.platform !== "linux") return fromPs();
  try {
    return (pids ?? readdirSync("/proc").map(Number).filter(Number.isInteger)).flatMap(fromProc);
  } catch {
    return [];
  }
}

function send(pid: number, signal: Signal): void {
  try {
    process.kill(pid, signal);
  } catch {
    // It has gone, or has become another user's.
  }
}

/** Signals `roots` and their descendants, and gives them. They are paused first, so that none starts another unseen. */
function signalTrees(roots: Map<number, Signal>): Process[] {
  const members = new Map(roots);
  let all: Process[] = [];
  try {
    for (const pid of members.keys()) send(pid, "SIGSTOP");
    for (let size = 0, round = 0; size < members.size && round < MOST_LISTINGS; round++) {
      size = members.size;
      all = list();
      for (const [parent, signal] of members) {
        for (const { pid } of all.filter((each) => each.parent === parent && !members.has(each.pid))) {
          members.set(pid, signal);
          send(pid, "SIGSTOP");
        }
      }
    }
    for (const [pid, signal] of members) send(pid, signal);
  } finally {
    for (const pid of members.keys()) send(pid, "SIGCONT");
  }
  return all.filter(({ pid }) => members.has(pid));
}

function stillAlive(processes: Process[]): Process[] {
  const now = new Map(list(processes.map(({ pid }) => pid)).map(({ pid, started }) => [pid, started]));
  return processes.filter(({ pid, started }) => now.get(pid) === started);
}

export function hasExited(child: ChildProcess): boolean {
  return child.exitCode !== null || child.signalCode !== null;
}

/** Children that were signalled together, and their descendants. */
interface Batch {
  readonly children: ChildProcess[];
  processes: Process[];
  waited: number;
}

const batches = new Set<Batch>();
let poller: NodeJS.Timeout | undefined;
let due: Map<ChildProcess, Signal> | undefined;

/** Until Node has seen a child exit, its number is given to nobody else. */
function kill(batch: Batch): void {
  const left = [...batch.children.filter((child) => !hasExited(child)), ...stillAlive(batch.processes)];
  signalTrees(new Map(left.map(({ pid }) => [pid!, "SIGKILL"])));
  batches.delete(batch);
}

const killAll = (): void => batches.forEach(kill);

function poll(): void {
  for (const batch of batches) {
    batch.processes = stillAlive(batch.processes);
    batch.waited += POLL;
    if (batch.waited >= SIGKILL_AFTER_MS || (batch.processes.length === 0 && batch.children.every(hasExited)))
      kill(batch);
  }
  if (batches.size > 0) return;
  clearInterval(poller);
  poller = undefined;
  process.off("exit", killAll);
}

function signalDue(): void {
  const running = [...due!].filter(([child]) => !hasExited(child));
  due = undefined;
  const processes = signalTrees(new Map(running.map(([child, signal]) => [child.pid!, signal])));
  batches.add({ children: running.map(([child]) => child), processes, waited: 0 });
  if (poller === undefined) process.on("exit", killAll);
  poller ??= setInterval(poll, POLL);
}

/**
 * Sends `signal` in a microtask, so that one listing serves all the children that one cancellation stops. Those that
 * remain get SIGKILL a second later, or when this process exits.
 */
export function endTree(child: ChildProcess, signal: Signal): void {
  if (child.pid === undefined || hasExited(child)) return;
  if (process.platform === "win32") return new Signaller(child, true).send("SIGKILL");
  if (due === undefined) queueMicrotask(signalDue);
  (due ??= new Map()).set(child, signal);
}
