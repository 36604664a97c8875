/** Runs a case and prints what it found. */
import type { Case, Figure, Sample } from "./case.ts";
import { digits, lowest, median, meets, nameOf, type Readings, readingsOf, suffix, targetOn } from "./figures.ts";
import { outputOf } from "./processes.ts";
import { NO_CLIENT, type Options, sampleCase } from "./sampling.ts";

export function versionOf(node: string): { version: string; major: number } {
  const version = /^v(\d[\d.]*)/.exec(outputOf(node, "--version") ?? "")?.[1];
  if (version === undefined) throw new Error(`--node takes the path of Node, and ${node} is not one`);
  return { version, major: Number.parseInt(version) };
}

const threeDigits = (value: number): number => Number(value.toPrecision(3));

function describeServer(samples: Sample[]): string {
  // A mean, since the kernel counts a client's CPU time in hundredths of a second.
  const cpu = (who: "server" | "client"): number =>
    samples.reduce((sum, each) => sum + each.cpu![who], 0) / samples.length;
  const busy = (who: "server" | "client"): string =>
    `${who} ${Math.round((100 * samples.reduce((sum, each) => sum + each.cpu![who] * each.value, 0)) / samples.length)}%`;
  // The time of a client is known only once it has ended.
  const client = median(samples.map((each) => each.cpu!.client)) > 0 ? `, ${busy("client")}` : "";
  const p99 =
    samples[0]!.p99 === undefined ? "" : `; p99 ${threeDigits(1e3 * median(samples.map((each) => each.p99!)))} ms`;
  return `; ${threeDigits(1e6 * cpu("server"))} µs of CPU a request; busy: ${busy("server")}${client}${p99}`;
}

function describeSamples(samples: Sample[], unit: Case["unit"]): string {
  const values = samples.map(({ value }) => value);
  const middle = median(values);
  const notation = unit === "rate" ? "compact" : "standard";
  const amount = middle.toLocaleString("en", { maximumSignificantDigits: 3, notation });
  const spread = Math.round((50 * (Math.max(...values) - Math.min(...values))) / Math.abs(middle));
  const server = samples[0]!.cpu === undefined ? "" : describeServer(samples);
  return `${amount}${unit === "rate" ? "/s" : ` ${unit}`} ±${spread}%${server}`;
}

function describeFigure(figure: Figure, unit: Case["unit"], readings: Readings, major: number): string {
  const show = (value: number): string => digits(value, figure) + suffix(figure, unit);
  const [value, target] = [lowest(readings), targetOn(major, figure)];
  const verdict =
    target === undefined
      ? ""
      : `, target ${target}${suffix(figure, unit)}: ${meets(value, target, figure, unit) ? "met" : "MISSED"}`;
  const each = Object.entries(readings).map(([client, reading]) => `${client} ${show(reading)}`);
  return `${nameOf(figure)}: ${show(value)}${verdict}${NO_CLIENT in readings ? "" : ` (${each.join(", ")})`}`;
}

/** Gives the readings of each figure that was measured. */
export async function runCase(subject: Case, options: Options): Promise<Map<Figure, Readings>> {
  const { major } = versionOf(options.node);
  console.log(`\n${subject.title} [${subject.id}]`);
  const began = performance.now();
  const samples = await sampleCase(subject, { ...options, major });
  for (const [client, byContender] of samples) {
    if (client !== NO_CLIENT) console.log(`  under ${client}:`);
    for (const [name, taken] of byContender)
      console.log(`    ${name.padEnd(22)}${describeSamples(taken, subject.unit)}`);
  }
  const measured = new Map<Figure, Readings>();
  for (const figure of subject.figures) {
    const readings = readingsOf(figure, subject.unit, samples);
    if (Object.keys(readings).length === 0) continue;
    measured.set(figure, readings);
    console.log(`  => ${describeFigure(figure, subject.unit, readings, major)}`);
  }
  console.log(`  took ${((performance.now() - began) / 1000).toFixed(1)} s`);
  return measured;
}
