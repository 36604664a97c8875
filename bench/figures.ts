/** The arithmetic from samples to a figure. A plain run and a published one share it. */
import type { Case, Figure, Sample } from "./case.ts";
import type { Samples } from "./sampling.ts";

/** A figure in one run, under each client. */
export type Readings = Record<string, number>;

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

export function nameOf({ ours, peer, by }: Figure): string {
  return `${ours}${peer === undefined ? "" : ` against ${peer}`}${by === undefined ? "" : `, by ${by}`}`;
}

export function isRatio({ peer, by }: Figure): boolean {
  return peer !== undefined && by !== "difference";
}

function compare({ by }: Figure, unit: Case["unit"], ours: Sample, theirs: Sample): number {
  if (by === "difference") return ours.value - theirs.value;
  if (by === "p99") return theirs.p99! / ours.p99!;
  return unit === "rate" ? ours.value / theirs.value : theirs.value / ours.value;
}

/** Under each client, the median over the rounds. A ratio is taken within a round, so the machine's drift cancels. */
export function readingsOf(figure: Figure, unit: Case["unit"], samples: Samples): Readings {
  const readings: Readings = {};
  for (const [client, byContender] of samples) {
    if (client !== (figure.client ?? client)) continue;
    const ours = byContender.get(figure.ours);
    const theirs = figure.peer === undefined ? undefined : byContender.get(figure.peer);
    if (ours === undefined || (figure.peer !== undefined && theirs === undefined)) continue;
    const own = (each: Sample): number => (figure.by === "cpu" ? 1e6 * each.cpu!.server : each.value);
    readings[client] = median(
      ours.map((each, round) => (theirs ? compare(figure, unit, each, theirs[round]!) : own(each))),
    );
  }
  return readings;
}

/** A server is credited only with what it reaches under every client. */
export function lowest(readings: Readings): number {
  return Math.min(...Object.values(readings));
}

export function targetOn(major: number, { target }: Figure): number | undefined {
  return Array.isArray(target) ? target[major <= 20 ? 0 : 1] : target;
}

export function meets(value: number, target: number, figure: Figure, unit: Case["unit"]): boolean {
  return isRatio(figure) || unit === "rate" ? value >= target : value <= target;
}

export function digits(value: number, figure: Figure): string {
  return isRatio(figure)
    ? value.toFixed(2)
    : value.toLocaleString("en", { maximumSignificantDigits: Math.abs(value) < 1 ? 1 : 3 });
}

export function suffix(figure: Figure, unit: Case["unit"]): string {
  if (figure.by === "cpu") return " µs";
  return isRatio(figure) ? "x" : { rate: "/s", bytes: " B", ms: " ms" }[unit];
}
