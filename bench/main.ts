// npm run bench -- [CASE or http]... [--rounds N] [--node PATH]... [--skip CONTENDER or CLIENT]... [--all]
import { parseArgs } from "node:util";
import { cases, casesNamed, hasRows } from "./cases.ts";
import { runCase, versionOf } from "./report.ts";

const { values: options, positionals: names } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: "string" },
    node: { type: "string", multiple: true, default: [process.execPath] },
    skip: { type: "string", multiple: true, default: [] },
    all: { type: "boolean", default: false },
  },
});
const rounds = options.rounds === undefined ? undefined : Number(options.rounds);
if (rounds !== undefined && !(Number.isInteger(rounds) && rounds >= 1))
  throw new Error("--rounds takes a whole number, 1 or more");
const chosen = names.length > 0 ? casesNamed(names) : cases.filter((each) => options.all || hasRows(each));

// Exiting, unlike dying of the signal, ends the contenders.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(1));

const onMissing = (name: string, what: string): void => console.log(`  ${name} is skipped: it needs ${what}`);
for (const node of options.node) {
  console.log(`Node ${versionOf(node).version}; medians of the rounds, ± half the range`);
  for (const each of chosen) await runCase(each, { node, rounds, skip: options.skip, all: options.all, onMissing });
}
