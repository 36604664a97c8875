/**
 * The child processes of a pool's worker. A busy or terminated thread cannot kill them, so it lists them in shared
 * memory for another that can. A child is listed only until it is reaped, and so its number cannot be a stranger's.
 */
import type { ChildProcess } from "node:child_process";
import { setTimeout } from "../../base/real-timers.ts";
import { outsideScopes } from "../../core/current.ts";
import { endsInOrder } from "../../drivers/system/descriptor-tracker.ts";
import { loadSyscalls } from "../../drivers/system/syscalls.ts";

/** Children beyond this many at once are not listed. */
const MOST_CHILDREN = 16_384;
const WNOHANG = 1;
/** Node reports a child's exit only to the child's thread, which has died. So it is looked for this often. */
const REAP_INTERVAL_MS = 10;

export function newChildList(): Int32Array {
  return new Int32Array(new SharedArrayBuffer(4 * MOST_CHILDREN));
}

/** The caller holds off its own killing meanwhile, since the child exists before it is listed. */
export function startListed(list: Int32Array, start: () => ChildProcess): ChildProcess {
  const child = start();
  const free = list.indexOf(0);
  if (free < 0 || child.pid === undefined) return child;
  Atomics.store(list, free, child.pid);
  return child.prependOnceListener("exit", () => Atomics.store(list, free, 0));
}

/** Kills each child, and its group if it leads one. Gives their numbers. */
export function killChildren(list: Int32Array): number[] {
  // Windows may give the number to another process as soon as the thread's handle is closed.
  const pids = process.platform === "win32" ? [] : [...list.filter((pid) => pid > 0)];
  for (const target of pids.flatMap((pid) => [-pid, pid])) {
    try {
      process.kill(target, "SIGKILL");
    } catch {
      // It leads no group, or has become another user's.
    }
  }
  return pids;
}

/** Node reaps a child only on the thread that started it. Without koffi it stays a zombie until this process ends. */
export function reap(pid: number): void {
  if (!endsInOrder() || loadSyscalls()?.waitpid(pid, null, WNOHANG) !== 0) return;
  outsideScopes(() => setTimeout(reap, REAP_INTERVAL_MS, pid).unref());
}
