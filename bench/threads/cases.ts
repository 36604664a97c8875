import type { Case, Contender, Pace } from "../case.ts";
import { script } from "../commands.ts";
import { alone } from "../contenders.ts";

const PACE: Pace = { warmUp: 0.8, slice: 0.2, rounds: 5 };

const pool = (...args: (string | number)[]): Contender => alone(script("threads/pools", ...args));

function againstPiscina(id: string, title: string, workload: string, size: number): Case {
  return {
    id,
    title,
    unit: "rate",
    pace: PACE,
    contenders: { ours: pool(workload, size), piscina: pool(workload, size, "piscina") },
    figures: [{ ours: "ours", peer: "piscina", target: 0.9, row: ["jobs", title, "piscina"] }],
  };
}

export const threadCases: Case[] = [
  againstPiscina("thread-trip", "A small job's round trip", "roundTrip", 1000),
  againstPiscina("thread-many", "Small jobs on 2 threads", "throughput", 5000),
  {
    id: "thread-cpu",
    title: "CPU-bound jobs",
    unit: "rate",
    pace: { warmUp: 0.2, slice: 0.2, rounds: 3 },
    contenders: { "2 threads": pool("cpu", 2), "1 thread": pool("cpu", 1) },
    figures: [
      { ours: "2 threads", peer: "1 thread", target: 1.7, row: ["jobs", "CPU-bound jobs on 2 threads", "one thread"] },
    ],
  },
];
