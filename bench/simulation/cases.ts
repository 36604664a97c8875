import type { Case } from "../case.ts";
import { script } from "../commands.ts";
import { oneShot } from "../contenders.ts";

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
