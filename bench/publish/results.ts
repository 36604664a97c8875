/** The stored results, from which every published figure is drawn. */
import { existsSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import type { Case, Figure } from "../case.ts";
import { lowest, nameOf, type Readings } from "../figures.ts";
import { formatted } from "./formatted.ts";

export const RESULTS_FILE = "bench/results.json";
export const RUNS = 3;
export const MAJORS = [20, 24];

/** By the name of the figure. */
export type Run = Record<string, Readings>;

export interface Series {
  node: string;
  date: string;
  runs: Run[];
}

/** By the id of the case, then by Node's major version. */
export type Measured = Record<string, Record<string, Series>>;

export interface Results {
  machine: string;
  versions: Record<string, string>;
  cases: Measured;
  /** The runs of a publication that has not ended, and a digest of the library that they measured. */
  unfinished?: { build: string; cases: Measured };
}

export interface Range {
  low: number;
  high: number;
}

export function loadResults(file = RESULTS_FILE): Results | undefined {
  return existsSync(file) ? (JSON.parse(readFileSync(file, "utf8")) as Results) : undefined;
}

/** By renaming, so that an interruption cannot leave half a file. */
export async function saveResults(results: Results, file = RESULTS_FILE): Promise<void> {
  writeFileSync(`${file}.new`, await formatted(JSON.stringify(results), RESULTS_FILE));
  renameSync(`${file}.new`, file);
}

/** Each run's lowest reading, or its reading under one client. */
export function valuesOf(results: Results, { id }: Case, figure: Figure, major: number, client?: string): number[] {
  const values = (results.cases[id]?.[major]?.runs ?? []).flatMap((run) => {
    const readings = run[nameOf(figure)];
    return readings === undefined ? [] : ((client === undefined ? lowest(readings) : readings[client]) ?? []);
  });
  if (values.length < RUNS) {
    const fix = `npm run bench -- --publish ${id}`;
    throw new Error(`"${nameOf(figure)}" has ${values.length} of its ${RUNS} runs on Node ${major}; use ${fix}`);
  }
  return values;
}

export function rangeOf(results: Results, subject: Case, figure: Figure, major: number, client?: string): Range {
  const values = valuesOf(results, subject, figure, major, client);
  return { low: Math.min(...values), high: Math.max(...values) };
}
