/** HTTP servers under wrk. */
import { execFile, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { promisify } from "node:util";
import { type Command, type Contender, cpuSeconds, end, launch, once, pinned, succeeds } from "../contenders.ts";

export interface HttpLoad {
  connections: number;
  path: string;
  /** The size of each request's body. */
  upload?: number;
  /** Lets the server use every core. */
  unpinned?: boolean;
}

/** Several runs and not one long one: the first turnover of connections makes V8 compile much of a server again. */
const WARM_UP_RUNS = 4;
const BUN = "build/bun/node_modules/.bin/bun";
/** Left to itself, glibc makes 1 MB bodies up to three times slower in some processes, by what they happened to load. */
const STEADY_MALLOC = ["env", "MALLOC_TRIM_THRESHOLD_=268435456", "MALLOC_MMAP_THRESHOLD_=4194304"];
const hasWrk = once(() => spawnSync("wrk", ["--version"]).error === undefined && existsSync("/proc/self/stat"));

/** Bun is large, so it is installed only when it is first measured. */
export const bunServer: Command = once(() =>
  succeeds(BUN, "--version") ||
  (succeeds("npm", "install", "--no-save", "--prefix", "build/bun", "bun@1") && succeeds(BUN, "--version"))
    ? [BUN, "build/bench/http/bun.js"]
    : "the npm package bun",
);

async function wrk(
  port: number,
  { connections, path, upload = 0, unpinned }: HttpLoad,
): Promise<{ requests: number; seconds: number; p99: number }> {
  const flags = ["-t1", `-c${connections}`, "-d1s", "-s", "bench/http/wrk.lua"];
  const command = ["wrk", ...flags, `http://127.0.0.1:${port}${path}`, String(upload)];
  const [program, ...args] = pinned(command, unpinned ? undefined : 1);
  const { stdout } = await promisify(execFile)(program!, args);
  const [requests, seconds, p99, failures] = /^result\t(.*)/m.exec(stdout)?.[1]!.split("\t").map(Number) ?? [];
  if (!requests || failures !== 0) throw new Error(`the server failed some requests:\n${stdout}`);
  return { requests, seconds: seconds!, p99: p99! };
}

/** A server on one core under wrk on another. */
export function underWrk(command: Command, load: HttpLoad): Contender {
  return async (node) => {
    if (!hasWrk()) return "wrk, on Linux";
    const words = command(node);
    if (typeof words === "string") return words;
    const { child, nextNumber } = launch([...STEADY_MALLOC, ...words], load.unpinned ? undefined : 0);
    try {
      const port = await nextNumber();
      for (let run = 0; run < WARM_UP_RUNS; run++) await wrk(port, load);
      const cpu = (): number[] => [cpuSeconds(child.pid!), cpuSeconds(process.pid, "ended children")];
      const before = cpu();
      const { requests, seconds, p99 } = await wrk(port, load);
      const [server, generator] = cpu().map((used, i) => used - before[i]!) as [number, number];
      return {
        value: requests / seconds,
        busy: [server / seconds, generator / seconds],
        request: { p99, cpu: server / requests },
      };
    } finally {
      await end(child);
    }
  };
}
