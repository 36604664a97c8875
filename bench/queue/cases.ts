import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import type { Case, Contender, Pace } from "../case.ts";
import { REDIS_IS_READY, redisServer, script } from "../commands.ts";
import { timedBy } from "../contenders.ts";
import { once, Program } from "../processes.ts";

/** Longer than elsewhere: three processes must warm up, and a batch takes a good part of a second. */
const PACE: Pace = { warmUp: 2, slice: 0.3, rounds: 5 };

const scratchFolder = once(() => {
  const folder = mkdtempSync(join(tmpdir(), "aio-bench-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
});

/**
 * A caller, its workers and a Redis of their own on a Unix socket, each in a process. "hooked" is plain BullMQ in a
 * program that uses an AsyncLocalStorage, which before Node 24 slows every promise.
 */
function fleet(
  side: "ours" | "plain" | "hooked",
  workload: string,
  size: number,
  workers: number,
  concurrency: number,
): Contender {
  return async (node) => {
    const socket = join(scratchFolder(), `${randomUUID().slice(0, 8)}.sock`);
    const start = (file: string, ...args: (string | number)[]): Program =>
      new Program(script(`queue/${file}`, ...args, side, socket)(node));
    const store = new Program(redisServer("--port", "0", "--unixsocket", socket, "--dir", scratchFolder()));
    await store.line(REDIS_IS_READY);
    const crew = Array.from({ length: workers }, () => start("worker", concurrency));
    const caller = start("caller", workload, size);
    for (const worker of crew) await worker.line(/^ready$/);
    return timedBy(caller, [...crew, store]);
  };
}

function againstPlain(id: string, title: string, workload: string, size: number, concurrency: number): Case {
  return {
    id,
    title,
    unit: "rate",
    pace: PACE,
    contenders: {
      ours: fleet("ours", workload, size, 1, concurrency),
      BullMQ: fleet("plain", workload, size, 1, concurrency),
      "BullMQ with a storage": fleet("hooked", workload, size, 1, concurrency),
    },
    figures: [
      { ours: "ours", peer: "BullMQ", target: 0.9, row: ["jobs", title, "BullMQ"] },
      { ours: "ours", peer: "BullMQ with a storage" },
    ],
  };
}

export const queueCases: Case[] = [
  againstPlain("queue-trip", "A small job's round trip through Redis", "roundTrip", 100, 1),
  againstPlain("queue-many", "Small jobs through Redis, 50 at once", "throughput", 1000, 50),
  {
    id: "queue-cpu",
    title: "CPU-bound jobs through Redis",
    unit: "rate",
    pace: PACE,
    contenders: { "2 workers": fleet("ours", "cpu", 16, 2, 1), "1 worker": fleet("ours", "cpu", 16, 1, 1) },
    figures: [{ ours: "2 workers", peer: "1 worker", target: 1.7 }],
  },
];
