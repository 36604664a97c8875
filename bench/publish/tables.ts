/** The Markdown that goes between each pair of markers. */
import type { Client, Table } from "../case.ts";
import { cases, hasRows } from "../cases.ts";
import { digits, isRatio, meets, suffix, targetOn } from "../figures.ts";
import { MAJORS, type Range, rangeOf, type Results } from "./results.ts";
import { BY_CLIENT, HEADLINES, type Row, rowOf } from "./selections.ts";

const NODE_HEADINGS = MAJORS.map((major) => `Node ${major}`);

export function markdown(headings: string[], rows: string[][]): string {
  return [headings, headings.map(() => "-"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

export function rangeText({ low, high }: Range, { subject, figure }: Row): string {
  return [...new Set([digits(low, figure), digits(high, figure)])].join("–") + suffix(figure, subject.unit);
}

/** Bold if the median misses the target. */
export function judgedCell(results: Results, row: Row, major: number): string {
  const range = rangeOf(results, row.subject, row.figure, major);
  const target = targetOn(major, row.figure);
  const misses = target !== undefined && !meets(range.median, target, row.figure, row.subject.unit);
  return misses ? `**${rangeText(range, row)}**` : rangeText(range, row);
}

function plainCell(results: Results, row: Row, major: number, client?: string): string {
  return rangeText(rangeOf(results, row.subject, row.figure, major, client), row);
}

function targetCell({ subject, figure }: Row): string {
  const show = (target?: number): string =>
    target === undefined ? "" : `${target}${isRatio(figure) ? "" : suffix(figure, subject.unit)}`;
  if (!Array.isArray(figure.target)) return show(figure.target);
  const [early, late] = figure.target;
  return `${early === undefined ? "" : `${show(early)}; `}${show(late)} on ${NODE_HEADINGS.at(-1)}`;
}

function judgedTable(results: Results, table: Table, ...headings: string[]): string {
  const rows = cases.flatMap((subject) =>
    subject.figures.filter(({ row }) => row?.[0] === table).map((figure) => rowOf(subject, figure)),
  );
  return markdown(
    [...headings, "Target", ...NODE_HEADINGS],
    rows.map((row) => [
      ...[row.label, row.peerLabel].slice(0, headings.length),
      targetCell(row),
      ...MAJORS.map((major) => judgedCell(results, row, major)),
    ]),
  );
}

function headlineTable(results: Results): string {
  return markdown(
    ["Speed of", "Against", ...NODE_HEADINGS],
    HEADLINES.map((row) => [row.label, row.peerLabel, ...MAJORS.map((major) => plainCell(results, row, major))]),
  );
}

function clientTable(results: Results): string {
  const rowsFor = (row: Row): string[][] =>
    row.subject.clients!.map(({ name, outside }: Client, index) => [
      ...(index === 0 ? [row.label, row.peerLabel] : ["", ""]),
      outside ? name : `ours, ${name}`,
      ...MAJORS.map((major) => plainCell(results, row, major, name)),
    ]);
  return markdown(["Case", "Peer", "Client", ...NODE_HEADINGS], BY_CLIENT.flatMap(rowsFor));
}

function setup({ machine, versions, cases: measured }: Results): string {
  const series = cases.filter(hasRows).flatMap(({ id }) => Object.values(measured[id] ?? {}));
  const dates = series.map(({ date }) => date).sort();
  const when = dates[0] === dates.at(-1) ? dates[0] : `${dates[0]} to ${dates.at(-1)}`;
  const nodes = [...new Set(series.map(({ node }) => `Node ${node}`))].sort();
  const tools = [...nodes, ...Object.entries(versions).map(([name, version]) => `${name} ${version}`)];
  return `Measured ${when}, on ${machine}.\nVersions: ${tools.join(", ")}.`;
}

export const BLOCKS = {
  headline: headlineTable,
  instrumented: (results) => judgedTable(results, "instrumented", "Case", "Peer"),
  http: (results) => judgedTable(results, "http", "Case", "Peer"),
  sockets: (results) => judgedTable(results, "sockets", "Case", "Peer"),
  tasks: (results) => judgedTable(results, "tasks", "Case", "Peer"),
  jobs: (results) => judgedTable(results, "jobs", "Case", "Peer"),
  simulation: (results) => judgedTable(results, "simulation", "Servers"),
  costs: (results) => judgedTable(results, "costs", "Cost"),
  clients: clientTable,
  setup,
} satisfies Record<Table | "headline" | "clients" | "setup", (results: Results) => string>;
