import { show } from "./errors.ts";

/** From the largest down. Months and years are missing, since they have no one length. */
const UNITS = [
  { times: 604_800, per: 1, names: ["w", "wk", "wks", "week", "weeks"] },
  { times: 86_400, per: 1, names: ["d", "day", "days"] },
  { times: 3600, per: 1, names: ["h", "hr", "hrs", "hour", "hours"] },
  { times: 60, per: 1, names: ["m", "min", "mins", "minute", "minutes"] },
  { times: 1, per: 1, names: ["s", "sec", "secs", "second", "seconds"] },
  // Divided, since 0.001 is not exact and "9ms" must equal 0.009.
  { times: 1, per: 1e3, names: ["ms", "msec", "msecs", "millis", "millisecond", "milliseconds"] },
  { times: 1, per: 1e6, names: ["us", "\u00b5s", "\u03bcs", "microsecond", "microseconds"] },
] as const;

const RANKS = new Map<string, number>(UNITS.flatMap(({ names }, rank) => names.map((name) => [name, rank])));

type UnitName = (typeof UNITS)[number]["names"][number];
type Unit = Exclude<UnitName | Capitalize<UnitName> | Uppercase<UnitName>, "M">;
type Initial = "w" | "d" | "h" | "m" | "s" | "W" | "D" | "H" | "Min" | "MIN" | "S";
type Digit = 0 | 1 | 2 | 3 | 4 | 5 | 6 | 7 | 8 | 9;

/**
 * Seconds as a number, or a string with units, from microseconds to weeks: `"250ms"`, `"2min"`, `"5 seconds"`, `"1d"`,
 * `"1h30m"`.
 */
export type Duration = number | `${number}${Unit}` | `${number}${Initial}${string}${Digit}${string}`;

/** An amount and its unit, with what joins it to the next. A comma needs a space after it, or it could be decimal. */
const TERM = /((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|Infinity)\s*([a-z\u00b5]+)(?:(?:,?\s+(?:and\s+)?)(?=[\d.]))?/iy;

export function toSeconds(duration: Duration): number {
  return typeof duration === "number" && duration === duration ? duration : parse(duration);
}

/** As `toSeconds`, with an error that names `subject`. With `ifNegative`, less than zero is an error with that advice. */
export function secondsOf(duration: Duration, subject: string, ifNegative?: string): number {
  try {
    const seconds = toSeconds(duration);
    if (seconds >= 0 || ifNegative === undefined) return seconds;
    throw new RangeError(`${show(duration)} is less than zero: ${ifNegative}`);
  } catch (error) {
    const Type = error instanceof TypeError ? TypeError : RangeError;
    throw new Type(`${subject} is wrong: ${(error as Error).message}`);
  }
}

function parse(duration: unknown): number {
  if (typeof duration !== "string") return refuse(duration);
  const text = duration.trim();
  let [seconds, lastRank] = [0, -1];
  TERM.lastIndex = text[0] === "-" || text[0] === "+" ? 1 : 0;
  do {
    const [, amount, name] = TERM.exec(text) ?? refuse(duration);
    if (name === "M" && lastRank < 0) refuse(duration, ', since "M" could be minutes or months');
    const rank =
      RANKS.get(name!.toLowerCase()) ?? refuse(duration, ", since its units must be from microseconds to weeks");
    if (rank <= lastRank) refuse(duration, ", since its units must go from larger to smaller");
    seconds += (Number(amount) * UNITS[rank]!.times) / UNITS[rank]!.per;
    lastRank = rank;
  } while (TERM.lastIndex < text.length);
  if (Number.isNaN(seconds)) refuse(duration);
  return text[0] === "-" ? -seconds : seconds;
}

function refuse(duration: unknown, reason = ""): never {
  const Type = typeof duration === "string" || typeof duration === "number" ? RangeError : TypeError;
  throw new Type(
    `${show(duration)} is not a duration${reason}: give seconds as a number, or a string like "250ms", "2s", "5min" or "1h30m"`,
  );
}

export function requireTime(when: number): number {
  if (typeof when === "number" && when === when) return when;
  const Type = typeof when === "number" ? RangeError : TypeError;
  throw new Type(`${show(when)} is not a time: give seconds on the loop's clock, like loop.time() + 1`);
}

export function formatSeconds(seconds: number): string {
  if (seconds === Infinity) return "forever";
  if (seconds < 0.9995) return `${Number((Math.max(seconds, 0) * 1000).toPrecision(3))} ms`;
  return `${Number(seconds.toFixed(seconds < 100 ? 2 : 0))} s`;
}
