import type { Case, Contender } from "../case.ts";
import { script } from "../commands.ts";
import { oneShot } from "../contenders.ts";
import { startPostgres } from "../postgres.ts";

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

function withPostgres(workload: string, size: number): Contender {
  return async (node) => {
    const server = await startPostgres();
    const entrant = await oneShot(script("simulation/two-transactions", workload, size, server.address))(node);
    return { ...entrant, stop: () => server.stop() };
  };
}

export const bridgeCases: Case[] = [
  {
    id: "bridge",
    title: "500 runs of two transactions of five statements on a real PostgreSQL, each after a reset",
    unit: "rate",
    pace: { warmUp: 0, slice: 0, rounds: 1 },
    contenders: { pg: withPostgres("speed", 500) },
    figures: [{ ours: "pg", target: 20 }],
  },
  {
    id: "bridge-replay",
    title: "Seeds of 1,000 that replay identically on a real PostgreSQL (a count, not a rate)",
    unit: "rate",
    pace: { warmUp: 0, slice: 0, rounds: 1 },
    contenders: { quiet: withPostgres("replay", 1000), busy: withPostgres("replayWhileBusy", 1000) },
    figures: [
      { ours: "quiet", target: 1000 },
      { ours: "busy", target: 1000 },
    ],
  },
];
