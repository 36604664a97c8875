/** The README's chart. A bar ends at the lowest run, and a whisker goes on to the highest. */
import { MAJORS, type Range, rangeOf, type Results } from "./results.ts";
import { HEADLINES } from "./selections.ts";
import { rangeText } from "./tables.ts";

const [WIDTH, LEFT, RIGHT, TOP, ROW, BAR] = [760, 240, 100, 44, 40, 13];
const COLOURS = ["#7fa8d9", "#1f5fa8"];
const [INK, FAINT_INK] = ["#1f2328", "#59636e"];

function text(x: number, y: number, content: string, anchor = "start", fill = INK): string {
  return `<text x="${x.toFixed()}" y="${y}" text-anchor="${anchor}" fill="${fill}">${content.replaceAll("`", "")}</text>`;
}

function bar(x: number, y: number, width: number, fill: string): string {
  return `<rect x="${x}" y="${y}" width="${width.toFixed()}" height="${BAR}" fill="${fill}"/>`;
}

export function drawChart(results: Results): string {
  const ranges = HEADLINES.map(({ subject, figure }) =>
    MAJORS.map((major) => rangeOf(results, subject, figure, major)),
  );
  const scale = (WIDTH - LEFT - RIGHT) / Math.max(1, ...ranges.flat().map(({ high }) => high));
  const xOf = (ratio: number): number => Math.round(LEFT + ratio * scale);
  const bottom = TOP + HEADLINES.length * ROW - 6;
  const height = bottom + 26;

  const drawRange = (range: Range, y: number, colour: string, caption: string): string[] => [
    bar(LEFT, y, xOf(range.low) - LEFT, colour),
    `<path d="M${xOf(range.low)} ${y + BAR / 2}H${xOf(range.high)}m0 -4v8" stroke="${INK}" fill="none"/>`,
    text(xOf(Math.max(range.high, 1)) + 6, y + 11, caption),
  ];
  const shapes = [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" font-family="sans-serif" font-size="12">`,
    // A background of its own, since an image cannot know the colour of the page around it.
    `<rect width="100%" height="100%" rx="6" fill="#fff"/>`,
    text(LEFT - 10, 25, "Speed as a multiple of the peer's", "end"),
    ...MAJORS.flatMap((major, i) => [
      bar(LEFT + i * 90, 14, BAR, COLOURS[i]!),
      text(LEFT + i * 90 + 18, 25, `Node ${major}`),
    ]),
    text(WIDTH - 14, 25, "bar: the lowest run; whisker: the highest", "end", FAINT_INK),
    ...HEADLINES.flatMap((row, index) => {
      const y = TOP + index * ROW;
      return [
        text(LEFT - 10, y + 11, row.label, "end"),
        text(LEFT - 10, y + 25, `against ${row.peerLabel}`, "end", FAINT_INK),
        ...ranges[index]!.flatMap((range, i) =>
          drawRange(range, y + i * (BAR + 1), COLOURS[i]!, rangeText(range, row)),
        ),
      ];
    }),
    `<path d="M${xOf(1)} ${TOP - 6}V${bottom}" stroke="${INK}" stroke-dasharray="3"/>`,
    text(xOf(1), bottom + 14, "equal", "middle"),
    "</svg>",
  ];
  return `${shapes.join("\n")}\n`;
}
