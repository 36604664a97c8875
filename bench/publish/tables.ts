/** The Markdown that goes between each pair of markers. */
import type { Case, Client, Figure, Table } from "../case.ts";
import { cases, hasRows } from "../cases.ts";
import { digits, nameOf, suffix } from "../figures.ts";
import { MAJORS, type Range, rangeOf, type Results, valuesOf } from "./results.ts";
import { BY_CLIENT, HEADLINES, type Row, rowOf } from "./selections.ts";

const NODE_HEADINGS = MAJORS.map((major) => `Node ${major}`);

export function markdown(headings: string[], rows: string[][]): string {
  return [headings, headings.map(() => "-"), ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

export function rangeText({ low, high }: Range, { subject, figure }: Row): string {
  return [...new Set([digits(low, figure), digits(high, figure)])].join("–") + suffix(figure, subject.unit);
}

function rangeCell(results: Results, row: Row, major: number, client?: string): string {
  return rangeText(rangeOf(results, row.subject, row.figure, major, client), row);
}

function rowTable(results: Results, table: Table, ...headings: string[]): string {
  const rows = cases.flatMap((subject) =>
    subject.figures.filter(({ row }) => row?.[0] === table).map((figure) => rowOf(subject, figure)),
  );
  return markdown(
    [...headings, ...NODE_HEADINGS],
    rows.map((row) => [
      ...[row.label, row.peerLabel].slice(0, headings.length),
      ...MAJORS.map((major) => rangeCell(results, row, major)),
    ]),
  );
}

type Column = [heading: string, cell: (subject: Case, results: Results) => string];

function figureOf(subject: Case, name: string): Figure | undefined {
  return subject.figures.find((each) => each.row !== undefined && nameOf(each) === name);
}

function ratioColumn(heading: string, name: string, major: number): Column {
  const cell: Column[1] = (subject, results) => {
    const figure = figureOf(subject, name);
    return figure === undefined ? "" : rangeCell(results, rowOf(subject, figure), major);
  };
  return [heading, cell];
}

/** Both sides come from one run, that of the median speed, since the machine's own speed changes between runs. */
function cpuColumn(ours: string, major: number): Column {
  const cell: Column[1] = (subject, results) => {
    const speeds = valuesOf(results, subject, figureOf(subject, `${ours} against listen`)!, major);
    const run = speeds.indexOf(speeds.toSorted((a, b) => a - b)[(speeds.length - 1) >> 1]!);
    return [ours, "listen"]
      .map((name) => figureOf(subject, `${name}, by cpu`)!)
      .map((figure) => digits(valuesOf(results, subject, figure, major)[run]!, figure))
      .join(" / ");
  };
  return ["CPU, µs", cell];
}

/** A row for each case, and a column for each of its figures. */
function serverTable(results: Results, table: Table, heading: string, columns: Column[]): string {
  const rows = cases
    .filter(({ figures }) => figures[0]?.row?.[0] === table)
    .map((subject) => [subject.figures[0]!.row![1], ...columns.map(([, cell]) => cell(subject, results))]);
  return markdown([heading, ...columns.map(([title]) => title)], rows);
}

function speedColumns(ours: string, major: number): Column[] {
  const name = `${ours} against listen`;
  return [
    ratioColumn("Speed", name, major),
    cpuColumn(ours, major),
    ratioColumn("99th percentile", `${name}, by p99`, major),
  ];
}

function httpTables(results: Results): string {
  const withStorage = [
    ratioColumn("`AsyncLocalStorage` alone", "storage against listen", 20),
    ratioColumn("Speed against that", "serveHttp against storage", 20),
  ];
  return [
    serverTable(results, "http", "Node 24", speedColumns("serveHttp", 24)),
    serverTable(results, "http", "Node 20", [...speedColumns("serveHttp", 20), ...withStorage]),
  ].join("\n\n");
}

function fetchTables(results: Results): string {
  const tableFor = (major: number): string =>
    serverTable(results, "fetch", `Node ${major}`, [
      ...speedColumns("serveFetch", major),
      ratioColumn("Against `Bun.serve`", "serveFetch against Bun", major),
    ]);
  return MAJORS.toReversed().map(tableFor).join("\n\n");
}

function headlineTable(results: Results): string {
  return markdown(
    ["Speed of", "Against", ...NODE_HEADINGS],
    HEADLINES.map((row) => [row.label, row.peerLabel, ...MAJORS.map((major) => rangeCell(results, row, major))]),
  );
}

function clientTable(results: Results): string {
  const rowsFor = (row: Row): string[][] =>
    row.subject.clients!.map(({ name, outside }: Client, index) => [
      ...(index === 0 ? [row.label, row.peerLabel] : ["", ""]),
      outside ? name : `ours, ${name}`,
      ...MAJORS.map((major) => rangeCell(results, row, major, name)),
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
  instrumented: (results) => rowTable(results, "instrumented", "Case", "Peer"),
  http: httpTables,
  fetch: fetchTables,
  sockets: (results) => rowTable(results, "sockets", "Case", "Peer"),
  tasks: (results) => rowTable(results, "tasks", "Case", "Peer"),
  jobs: (results) => rowTable(results, "jobs", "Case", "Peer"),
  simulation: (results) => rowTable(results, "simulation", "Servers"),
  costs: (results) => rowTable(results, "costs", "Cost"),
  clients: clientTable,
  setup,
} satisfies Record<Table | "headline" | "clients" | "setup", (results: Results) => string>;
