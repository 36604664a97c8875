import { spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import type { Case } from "../cases.ts";
import { type Contender, end, launch, script, succeeds } from "../contenders.ts";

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
    if (!succeeds("redis-server", "--version")) return "redis-server";
    const folder = mkdtempSync(join(tmpdir(), "aio-bench-"));
    const socket = join(folder, "redis.sock");
    const redis = spawn("redis-server", ["--port", "0", "--unixsocket", socket, "--save", "", "--dir", folder]);
    const started: ReturnType<typeof launch>[] = [];
    const start = (file: string, ...args: (string | number)[]): Promise<number> => {
      started.push(launch(script(`queue/${file}`, ...args, side, socket)(node) as string[]));
      return started.at(-1)!.nextNumber();
    };
    try {
      for await (const line of createInterface(redis.stdout)) if (/ready to accept/i.test(line)) break;
      for (let count = 0; count < workers; count++) await start("worker", concurrency);
      return { value: await start("caller", workload, size) };
    } finally {
      for (const { child } of started) await end(child);
      await end(redis);
      rmSync(folder, { recursive: true });
    }
  };
}

function againstPlain(id: string, title: string, workload: string, size: number, concurrency: number): Case {
  const contenders = {
    ours: fleet("ours", workload, size, 1, concurrency),
    BullMQ: fleet("plain", workload, size, 1, concurrency),
    "BullMQ with a storage": fleet("hooked", workload, size, 1, concurrency),
  };
  return {
    id,
    title,
    unit: "rate",
    contenders,
    ratios: [
      ["ours", "BullMQ", 0.9],
      ["ours", "BullMQ with a storage"],
    ],
  };
}

export const queueCases: Case[] = [
  againstPlain("queue-trip", "A small job's round trip through Redis", "roundTrip", 100, 1),
  againstPlain(
    "queue-many",
    "Small jobs through Redis, 1,000 at a time, 50 at once on a worker",
    "throughput",
    1000,
    50,
  ),
  {
    id: "queue-cpu",
    title: "CPU-bound jobs through Redis",
    unit: "rate",
    contenders: { "2 workers": fleet("ours", "cpu", 16, 2, 1), "1 worker": fleet("ours", "cpu", 16, 1, 1) },
    ratios: [["2 workers", "1 worker", 1.7]],
  },
];
