import type { Case, Contender } from "../case.ts";
import { script } from "../commands.ts";
import { oneShot } from "../contenders.ts";
import { startPostgres } from "../postgres.ts";
import { Program, withProgram } from "../processes.ts";

const SERVERS = [
  ["node:http", "plain", "`node:http`"],
  ["Express", "express", "Express"],
  ["Fastify", "fastify", "Fastify"],
] as const;

export const simulationCase: Case = {
  id: "simulation",
  title: "1,000 runs of three hosts with intercept",
  unit: "rate",
  pace: { warmUp: 0, slice: 0, rounds: 1 },
  contenders: Object.fromEntries(
    SERVERS.map(([name, workload]) => [name, oneShot(script("simulation/three-hosts", workload, 1000))]),
  ),
  figures: SERVERS.map(([ours, , label]) => ({ ours, target: 100, row: ["simulation", label] })),
};

/** A program that is silent for long is taken to be stuck, so these say when they have made progress. */
async function resultOf(program: Program): Promise<number> {
  for (;;) {
    const [line] = await program.line(/^(progress|[\d.]+)$/);
    if (line !== "progress") return Number(line);
  }
}

function withPostgres(workload: string, size: number): Contender {
  return async (node) => {
    const server = await startPostgres();
    const command = script("simulation/two-transactions", workload, size, server.address)(node);
    return {
      sample: async () => ({ value: await withProgram(new Program(command), resultOf) }),
      stop: () => server.stop(),
    };
  };
}

export const bridgeCases: Case[] = [
  {
    id: "bridge",
    title: "500 runs of two transactions of five statements on a real PostgreSQL, each after a reset",
    unit: "rate",
    pace: { warmUp: 0, slice: 0, rounds: 1 },
    contenders: { pg: withPostgres("speed", 500) },
    figures: [{ ours: "pg", target: 20, row: ["simulation", "Two transactions on a bridged PostgreSQL"] }],
  },
  {
    id: "bridge-replay",
    title: "The same for 1,000 seeds, twice each. It fails unless 1,000 of 1,000 replay identically",
    unit: "rate",
    pace: { warmUp: 0, slice: 0, rounds: 1 },
    contenders: { quiet: withPostgres("replay", 1000), busy: withPostgres("replayWhileBusy", 1000) },
    figures: [{ ours: "quiet" }, { ours: "busy" }],
  },
];
