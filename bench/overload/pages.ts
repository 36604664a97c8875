/** The README's chart of answers in time against load offered, and the table in docs/performance.md. */
import { readFileSync, writeFileSync } from "node:fs";
import { formatted } from "../publish/formatted.ts";
import { fill } from "../publish/pages.ts";
import { markdown } from "../publish/tables.ts";
import { type Contender, CONTENDERS, LOADS, type OverloadResults, RESULTS_FILE } from "./results.ts";

const [CHART, PAGE] = ["docs/overload.svg", "docs/performance.md"];
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [760, 320, 56, 470, 48, 268];
const [INK, FAINT_INK, GRID] = ["#1f2328", "#59636e", "#d8dee4"];
const STROKES: Record<Contender, string> = {
  serveHttp: 'stroke="#1f5fa8" stroke-width="3.5"',
  underPressure: 'stroke="#c46a00" stroke-width="2" stroke-dasharray="7 4"',
  timeouts: 'stroke="#2a7f4f" stroke-width="2" stroke-dasharray="2 3"',
  plain: 'stroke="#b3261e" stroke-width="2"',
};
const KINDS = Object.keys(CONTENDERS) as Contender[];

const percent = (share: number): string => `${Math.round(share * 100)}%`;

function text(x: number, y: number, content: string, anchor = "start", fill = INK): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}" fill="${fill}">${content.replaceAll("`", "")}</text>`;
}

function drawChart({ outcomes }: OverloadResults): string {
  const span = Math.log(LOADS.at(-1)! / LOADS[0]!);
  const xOf = (load: number): number => Math.round(LEFT + ((RIGHT - LEFT) * Math.log(load / LOADS[0]!)) / span);
  const yOf = (share: number): number => Math.round(BOTTOM - (BOTTOM - TOP) * share);
  const shapes = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${HEIGHT}" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12">`,
    `<rect width="100%" height="100%" rx="6" fill="#fff"/>`,
    text(LEFT, 26, "Answers within one second, as a share of what the database can do"),
    ...[0, 0.25, 0.5, 0.75, 1].flatMap((share) => [
      `<path d="M${LEFT} ${yOf(share)}H${RIGHT}" stroke="${GRID}"/>`,
      text(LEFT - 8, yOf(share) + 4, percent(share), "end", FAINT_INK),
    ]),
    ...LOADS.map((load) => text(xOf(load), BOTTOM + 18, `${load}x`, "middle", FAINT_INK)),
    text((LEFT + RIGHT) / 2, BOTTOM + 38, "Requests offered, as a multiple of that", "middle"),
    ...KINDS.flatMap((kind, row) => {
      const points = outcomes[kind].inTime.map((share, index) => `${xOf(LOADS[index]!)},${yOf(share)}`);
      const y = TOP + 10 + row * 24;
      return [
        `<polyline points="${points.join(" ")}" fill="none" ${STROKES[kind]}/>`,
        `<path d="M${RIGHT + 12} ${y}h24" ${STROKES[kind]}/>`,
        text(RIGHT + 42, y + 4, CONTENDERS[kind]),
      ];
    }),
    "</svg>",
  ];
  return `${shapes.join("\n")}\n`;
}

function table({ outcomes, capacity, withTimeout, chain, setup }: OverloadResults): string {
  const row = (label: string, cell: (outcome: OverloadResults["outcomes"][Contender]) => string): string[] => [
    label,
    ...KINDS.map((kind) => cell(outcomes[kind])),
  ];
  const rows = [
    ...LOADS.map((load, index) =>
      row(`Answered in time at ${load}x, of capacity`, (each) => percent(each.inTime[index]!)),
    ),
    row("Median of those at 10x", ({ median }) => (median === null ? "none" : `${Math.round(median * 1000)} ms`)),
    row("Growth of the heap in 10 s at 10x", ({ heapGrowth }) => `${(heapGrowth / 1e6).toFixed(1)} MB`),
    row("Requests answered in time, from 1 s after a drop to 0.5x", ({ afterwards }) => percent(afterwards)),
    row("Other requests answered at 0.5x, with 30% on a hung upstream", ({ besideHung }) => percent(besideHung)),
  ];
  return [
    markdown(["", ...KINDS.map((kind) => CONTENDERS[kind])], rows),
    `Capacity was ${Math.round(capacity)} requests a second. With \`timeout\`, it was ${percent(withTimeout)} of the same server's without.
In a chain of three services with \`sendTimeout\`, all had stopped at most ${Math.round(chain * 1000)} ms after the first one's deadline.`,
    setup,
  ].join("\n\n");
}

export async function renderOverload(
  results: OverloadResults,
  read: (file: string) => string,
): Promise<Map<string, string>> {
  return new Map([
    [CHART, drawChart(results)],
    [PAGE, await fill(PAGE, read(PAGE), "overload", table(results))],
  ]);
}

/** With no `measured`, it only rewrites the pages from the stored results. */
export async function publishOverload(measured?: OverloadResults): Promise<void> {
  const read = (file: string): string => readFileSync(file, "utf8");
  const round = (_key: string, value: unknown): unknown =>
    typeof value === "number" ? Number(value.toPrecision(4)) : value;
  if (measured !== undefined)
    writeFileSync(RESULTS_FILE, await formatted(JSON.stringify(measured, round), RESULTS_FILE));
  for (const [file, text] of await renderOverload(JSON.parse(read(RESULTS_FILE)) as OverloadResults, read)) {
    writeFileSync(file, text);
    console.log(`wrote ${file}`);
  }
}
