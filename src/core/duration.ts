import { show } from "./errors.ts";

/** Seconds as a number, or a number with its unit: `"250ms"`, `"2s"`, `"5m"`, `"1h"`. */
export type Duration = number | `${number}${"ms" | "s" | "m" | "h"}`;

const WITH_UNIT = /^([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|Infinity) ?(ms|s|m|h)$/;

export function toSeconds(duration: Duration): number {
  return typeof duration === "number" && duration === duration ? duration : parse(duration);
}

function parse(duration: unknown): number {
  const match = typeof duration === "string" ? WITH_UNIT.exec(duration.trim()) : null;
  if (match === null) {
    const Type = typeof duration === "string" || typeof duration === "number" ? RangeError : TypeError;
    throw new Type(`${show(duration)} is not a duration: give seconds, or a string like "250ms", "2s", "5m" or "1h"`);
  }
  const amount = Number(match[1]);
  if (match[2] === "ms") return amount / 1000;
  return amount * (match[2] === "s" ? 1 : match[2] === "m" ? 60 : 3600);
}

export function requireTime(when: number): number {
  if (typeof when === "number" && when === when) return when;
  const Type = typeof when === "number" ? RangeError : TypeError;
  throw new Type(`${show(when)} is not a time: give seconds on the loop's clock, like loop.time() + 1`);
}

export function formatSeconds(seconds: number): string {
  if (seconds === Infinity) return "forever";
  if (seconds < 1) return `${Number((Math.max(seconds, 0) * 1000).toPrecision(3))} ms`;
  return `${Number(seconds.toFixed(seconds < 100 ? 2 : 0))} s`;
}
