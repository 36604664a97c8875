/**
 * Ends a pool's process with its parent, however the parent ends.
 *
 * The parent holds one end of a pipe, so the system closes it when the parent dies. A thread of the worker waits for
 * that, since the worker's main thread may be busy for ever. It kills the worker's own children first.
 *
 * SIGKILL from the parent would orphan those. So a worker writes a byte before its first child, and from then
 * on the parent kills it by writing one back.
 */
import type { ChildProcess } from "node:child_process";
import { writeSync } from "node:fs";
import type { Socket } from "node:net";
import workerThreads from "node:worker_threads";
import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { outsideScopes } from "../../core/current.ts";
import { newChildList, startListed } from "./job-children.ts";

/** On Windows, Node's children already die with it. */
export const PARENT_PIPE_FD = process.platform === "win32" ? undefined : 4;

/** Time for a worker that is not busy to cancel its job, run the cleanup and end its own children. */
const GRACE_MS = 250;

/** How long a worker that was told to die has before it gets SIGKILL all the same. It may have been stopped. */
const SIGKILL_AFTER_MS = 2000;

/** Bits of the gate, which keeps a start and the killing of the children from overlapping. */
const [STARTING, DYING] = [1, 2];

const WATCHER = `
  const { children, gate } = require("node:worker_threads").workerData;
  function die() {
    Atomics.or(gate, 0, ${DYING});
    Atomics.wait(gate, 0, ${STARTING | DYING}, ${GRACE_MS});
    const pids = [...children.filter((pid) => pid > 0)];
    for (const target of [...pids.flatMap((pid) => [-pid, pid]), process.pid]) {
      try { process.kill(target, "SIGKILL"); } catch {}
    }
  }
  new (require("node:net").Socket)({ fd: ${PARENT_PIPE_FD}, writable: false })
    .on("error", () => {}).on("data", die).on("close", () => setTimeout(die, ${GRACE_MS}));
`;

/**
 * The worker's end. Gives the function that starts a child that dies with it. Calls `failed` if there can be
 * no such thread, as under Node's permission model.
 */
export function watchParent(failed: (error: unknown) => void): (start: () => ChildProcess) => ChildProcess {
  if (PARENT_PIPE_FD === undefined) return (start) => start();
  const children = newChildList();
  const gate = new Int32Array(new SharedArrayBuffer(4));
  let mustTell = true;
  const unwatched = (error: unknown): void => {
    mustTell = false;
    failed(error);
  };
  try {
    // With no flags, environment or output, so that it loads none of the program's preloads.
    const options = { eval: true, execArgv: [], env: {}, stdout: true, stderr: true, workerData: { children, gate } };
    new workerThreads.Worker(WATCHER, options).on("error", unwatched).unref();
  } catch (error) {
    unwatched(error);
  }
  return (start) => {
    if (mustTell) tellParent(PARENT_PIPE_FD);
    mustTell = false;
    while (Atomics.compareExchange(gate, 0, 0, STARTING) !== 0) Atomics.wait(gate, 0, DYING);
    try {
      return startListed(children, start);
    } finally {
      Atomics.and(gate, 0, ~STARTING);
      Atomics.notify(gate, 0);
    }
  };
}

function tellParent(fd: number): void {
  try {
    writeSync(fd, "c");
  } catch {
    // The parent has gone, which the watcher knows.
  }
}

/** The parent's end. Gives the function that kills the worker. */
export function openParentPipe(worker: ChildProcess): () => void {
  const pipe = PARENT_PIPE_FD && (worker.stdio?.[PARENT_PIPE_FD] as Socket | undefined);
  const kill = (): void => void worker.kill("SIGKILL");
  let hasChildren = false;
  let timer: NodeJS.Timeout | undefined;
  pipe
    ?.on("error", () => {})
    .on("data", () => (hasChildren = true))
    .unref();
  worker.once("exit", () => {
    clearTimeout(timer);
    pipe?.destroy();
  });
  return () => {
    if (!hasChildren || !pipe?.writable) return kill();
    pipe.write("k");
    timer ??= outsideScopes(() => setTimeout(kill, SIGKILL_AFTER_MS).unref());
  };
}
