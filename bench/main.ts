// npm run bench -- [CASE or http...] [--rounds 5] [--node PATH] [--skip CONTENDER]...
import { execFileSync } from "node:child_process";
import { parseArgs } from "node:util";
import { type Case, cases } from "./cases.ts";
import type { Sample } from "./contenders.ts";

const { values: options, positionals: wanted } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: "string", default: "5" },
    node: { type: "string", default: process.execPath },
    skip: { type: "string", multiple: true, default: [] },
  },
});
const rounds = Number(options.rounds);
const isNamed = ({ id }: Case, name: string): boolean => id === name || (name === "http" && id.startsWith("http-"));
const unknown = wanted.find((name) => !cases.some((each) => isNamed(each, name)));
if (unknown !== undefined)
  throw new Error(`there is no case ${unknown}; there are ${cases.map(({ id }) => id).join(", ")}`);
if (!Number.isInteger(rounds) || rounds < 1) throw new Error("--rounds takes a whole number, 1 or more");
const version = execFileSync(options.node, ["--version"], { encoding: "utf8" }).trim();

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

function describe(samples: Sample[], unit: Case["unit"]): string {
  const values = samples.map(({ value }) => value);
  const middle = median(values);
  const figure = middle.toLocaleString("en", {
    maximumSignificantDigits: 3,
    notation: unit === "rate" ? "compact" : "standard",
  });
  const spread = Math.round((50 * (Math.max(...values) - Math.min(...values))) / Math.abs(middle));
  const percent = (who: 0 | 1): number => Math.round(100 * median(samples.map((each) => each.busy![who])));
  const busy = samples[0]!.busy === undefined ? "" : `; CPU: server ${percent(0)}%, generator ${percent(1)}%`;
  const time = (which: "p99" | "cpu", scale: number): number =>
    Number((scale * median(samples.map(({ request }) => request![which]))).toPrecision(3));
  const request = samples[0]!.request ? `; p99 ${time("p99", 1e3)} ms; ${time("cpu", 1e6)} µs of CPU a request` : "";
  return `${figure}${unit === "rate" ? "/s" : ` ${unit}`} ±${spread}%${request}${busy}`;
}

async function runCase({ id, title, unit, contenders, ratios }: Case): Promise<void> {
  console.log(`\n${title} [${id}]`);
  const samples = new Map(
    Object.keys(contenders).flatMap((name) => (options.skip.includes(name) ? [] : [[name, [] as Sample[]]])),
  );
  // Round by round, so that a slow spell of the machine falls on every contender alike.
  for (let round = 0; round < rounds; round++) {
    for (const [name, taken] of samples) {
      const sample = await contenders[name]!(options.node);
      if (typeof sample !== "string") taken.push(sample);
      else if (samples.delete(name)) console.log(`  ${name.padEnd(22)}skipped: needs ${sample}`);
    }
  }
  for (const [name, taken] of samples) console.log(`  ${name.padEnd(22)}${describe(taken, unit)}`);
  for (const [ours, peer, targets] of ratios) {
    const [mine, theirs] = [samples.get(ours), samples.get(peer)];
    if (mine === undefined || theirs === undefined) continue;
    const ratio = median(mine.map(({ value }, round) => (value / theirs[round]!.value) ** (unit === "rate" ? 1 : -1)));
    const target = Array.isArray(targets) ? targets[version.startsWith("v20.") ? 0 : 1] : targets;
    const verdict = target === undefined ? "" : `, target ${target}x: ${ratio >= target ? "met" : "MISSED"}`;
    const gain = (which: "p99" | "cpu"): string =>
      median(mine.map(({ request }, round) => theirs[round]!.request![which] / request![which])).toFixed(2);
    const request = mine[0]!.request ? `; by p99 ${gain("p99")}x, by CPU ${gain("cpu")}x` : "";
    console.log(`  => ${ours} against ${peer}: ${ratio.toFixed(2)}x${verdict}${request}`);
  }
}

console.log(`Node ${version}; medians of ${rounds} rounds, ± half the range`);
for (const each of cases) if (wanted.length === 0 || wanted.some((name) => isNamed(each, name))) await runCase(each);
