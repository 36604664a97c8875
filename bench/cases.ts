import type { Case } from "./case.ts";
import { httpCases } from "./http/cases.ts";
import { instrumentedCases } from "./instrumented/cases.ts";
import { kvCases } from "./kv/cases.ts";
import { queueCases } from "./queue/cases.ts";
import { echoCases, manyConnectionsCase, poolCase } from "./servers/cases.ts";
import { bridgeCases, simulationCase } from "./simulation/cases.ts";
import { scalingCases, taskCases } from "./tasks/cases.ts";
import { threadCases } from "./threads/cases.ts";

/** In the order of their rows. */
export const cases: Case[] = [
  ...httpCases,
  ...echoCases,
  manyConnectionsCase,
  ...kvCases,
  ...taskCases,
  ...scalingCases,
  ...threadCases,
  poolCase,
  ...queueCases,
  simulationCase,
  ...bridgeCases,
  ...instrumentedCases,
];

export function hasRows({ figures }: Case): boolean {
  return figures.some(({ row }) => row !== undefined);
}

/** "http" names all of its cases. */
export function casesNamed(names: string[]): Case[] {
  const isNamed = ({ id }: Case, name: string): boolean => id === name || (name === "http" && id.startsWith("http-"));
  const unknown = names.find((name) => !cases.some((each) => isNamed(each, name)));
  if (unknown !== undefined)
    throw new Error(`there is no case ${unknown}; there are ${cases.map(({ id }) => id).join(", ")}`);
  return cases.filter((each) => names.some((name) => isNamed(each, name)));
}
