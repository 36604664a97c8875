/** `ps`, `pstree` and `top`: the tasks of another process. */
import net from "node:net";
import { text } from "node:stream/consumers";
import { delay } from "../base/real-timers.ts";
import { renderTable, renderTree } from "../inspect/render.ts";
import type { Snapshot, TaskRow } from "../inspect/snapshot.ts";
import { requirePrivate, socketFolder } from "../inspect/socket-path.ts";

const REPLY_TIMEOUT_MS = 5000;
const REFRESH_MS = 1000;

function exists(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

class Unreachable extends Error {}

/** What a process on version 0.1 sends. `npx` may well run a newer command than the process has. */
type RowWithEdges = TaskRow & { awaits: number[]; blockedBy: number[] };

function toSnapshot(answer: Snapshot | RowWithEdges[]): Snapshot {
  if (!Array.isArray(answer)) return answer;
  return { tasks: answer, awaits: answer.map((row) => row.awaits), blockedBy: answer.map((row) => row.blockedBy) };
}

async function fetchSnapshot(pid: number): Promise<Snapshot> {
  try {
    requirePrivate(socketFolder());
    const socket = net.connect({
      path: `${socketFolder()}/${pid}.sock`,
      signal: AbortSignal.timeout(REPLY_TIMEOUT_MS),
    });
    return toSnapshot(JSON.parse(await text(socket)) as Snapshot | RowWithEdges[]);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    if (code === "ABORT_ERR")
      throw new Error(`process ${pid} did not answer in 5 s: is its main thread blocked?`, { cause });
    if (!exists(pid)) throw new Unreachable(`there is no process ${pid}`);
    if (code !== "ENOENT" && code !== "ECONNREFUSED" && code !== "ECONNRESET") throw cause;
    throw new Unreachable(
      `process ${pid} does not allow inspection by this user: run it with ASYNCIO_INSPECT=1, or call allowInspection()`,
    );
  }
}

/** On a terminal, redraws the screen; into a pipe, prints one frame after another. */
function showFrame(pid: number, snapshot: Snapshot): void {
  const lines = [
    `process ${pid}: ${snapshot.tasks.length} tasks at ${new Date().toTimeString().slice(0, 8)}`,
    ...renderTree(snapshot).split("\n"),
  ];
  const { isTTY, columns, rows: height } = process.stdout;
  if (!isTTY || !columns || !height) return console.log("%s\n", lines.join("\n"));
  const fitting =
    lines.length < height ? lines : [...lines.slice(0, height - 2), `… and ${lines.length - height + 2} more`];
  process.stdout.write(`\x1b[H${fitting.map((line) => `${line.slice(0, columns - 1)}\x1b[K\n`).join("")}\x1b[J`);
}

async function top(pid: number): Promise<void> {
  for (let snapshot = await fetchSnapshot(pid); ;) {
    showFrame(pid, snapshot);
    await delay(REFRESH_MS);
    try {
      snapshot = await fetchSnapshot(pid);
    } catch (error) {
      if (!(error instanceof Unreachable)) throw error;
      return console.log(`process ${pid} has ended`);
    }
  }
}

export async function showTasks(command: string, pid: number): Promise<void> {
  process.stdout.on("error", () => process.exit()); // As when piped into head.
  if (command === "top") await top(pid);
  else console.log("%s", (command === "ps" ? renderTable : renderTree)(await fetchSnapshot(pid)));
}
