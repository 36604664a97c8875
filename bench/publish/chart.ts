// Draws docs/headline.svg from the table of targets in docs/performance.md. usage: npx tsx bench/chart.ts
import { readFileSync, writeFileSync } from "node:fs";

const HEADLINES = [
  ["Task switch, generators", "Effect"],
  ["Task switch, async functions", "Effect"],
  ["Create and join tasks", "Effect"],
  ["Sleep and cancel", "Effect"],
  ["Sleep and cancel", "AbortController"],
  ["Echo, protocols", "node:net"],
  ["Echo, streams", "node:net, for await"],
  ["Echo, protocols", "uvloop"],
] as const;
const SERIES = [
  ["Node 20", "#9db8d9"],
  ["Node 24", "#1f5fa8"],
] as const;
const [WIDTH, LEFT, TOP, ROW, BAR] = [760, 330, 44, 32, 12];

const table = readFileSync("docs/performance.md", "utf8")
  .split("\n")
  .map((line) => line.split("|").map((cell) => cell.replace(/[`*]/g, "").trim()));
const rows = HEADLINES.map(([name, peer]) => {
  const cells = table.find((each) => each[1] === name && each[2] === peer);
  if (cells === undefined) throw new Error(`docs/performance.md has no row for ${name} against ${peer}`);
  return { label: `${name} vs ${peer}`, ratios: cells.slice(4, 6).map(Number.parseFloat) };
});
const scale = (WIDTH - LEFT - 50) / Math.max(...rows.flatMap(({ ratios }) => ratios));
const height = TOP + rows.length * ROW + 22;
const text = (x: number, y: number, content: string, anchor = "start"): string =>
  `<text x="${x.toFixed()}" y="${y}" text-anchor="${anchor}">${content}</text>`;
const bar = (x: number, y: number, width: number, fill: string): string =>
  `<rect x="${x}" y="${y}" width="${width.toFixed()}" height="${BAR}" fill="${fill}"/>`;

const shapes = [
  `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="12" fill="#222">`,
  `<rect width="100%" height="100%" fill="#fff"/>`,
  text(LEFT - 10, 24, "Speed as a multiple of the peer's", "end"),
  ...SERIES.flatMap(([name, colour], i) => [bar(LEFT + i * 90, 14, BAR, colour), text(LEFT + i * 90 + 17, 24, name)]),
  ...rows.flatMap(({ label, ratios }, row) => [
    text(LEFT - 10, TOP + row * ROW + 16, label, "end"),
    ...ratios.flatMap((ratio, i) => {
      const y = TOP + row * ROW + i * (BAR + 1);
      return [
        bar(LEFT, y, ratio * scale, SERIES[i]![1]),
        text(LEFT + Math.max(ratio, 1) * scale + 5, y + 10, `${ratio.toFixed(1)}x`),
      ];
    }),
  ]),
  `<path d="M${(LEFT + scale).toFixed()} ${TOP - 6}V${height - 22}" stroke="#222" stroke-dasharray="3"/>`,
  text(LEFT + scale, height - 8, "equal", "middle"),
  "</svg>",
];
writeFileSync("docs/headline.svg", `${shapes.join("\n")}\n`);
