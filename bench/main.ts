// npm run bench -- [CASE or http]... [--node PATH]... [--rounds N] [--skip CONTENDER or CLIENT]... [--all]
// npm run bench -- --publish [--add] [CASE or http]... [--node PATH]...
// npm run bench -- --render (only rewrites the tables and the chart)
// npm run bench -- --causes [--node PATH]...
// npm run bench -- --overload [--publish] [--node PATH]
// npm run bench -- --overload --tune
import { parseArgs } from "node:util";
import { cases, casesNamed, hasRows } from "./cases.ts";
import { showCauses } from "./causes.ts";
import { measureOverload, tunePeers } from "./overload/measure.ts";
import { publishOverload } from "./overload/pages.ts";
import { publish, render } from "./publish/publish.ts";
import { runCase, versionOf } from "./report.ts";

const { values: flags, positionals: names } = parseArgs({
  allowPositionals: true,
  options: {
    node: { type: "string", multiple: true, default: [process.execPath] },
    rounds: { type: "string" },
    skip: { type: "string", multiple: true, default: [] },
    all: { type: "boolean", default: false },
    publish: { type: "boolean", default: false },
    add: { type: "boolean", default: false },
    render: { type: "boolean", default: false },
    overload: { type: "boolean", default: false },
    tune: { type: "boolean", default: false },
    causes: { type: "boolean", default: false },
  },
});
const { skip, all } = flags;
const rounds = flags.rounds === undefined ? undefined : Number(flags.rounds);
if (rounds !== undefined && !(Number.isInteger(rounds) && rounds >= 1))
  throw new Error("--rounds takes a whole number, 1 or more");
if (flags.publish && (rounds !== undefined || skip.length > 0 || all))
  throw new Error("--publish keeps to the published method, so it takes no --rounds, --skip or --all");
if (flags.add && (!flags.publish || flags.overload))
  throw new Error("--add goes only with --publish, and not with --overload");
const chosen = names.length > 0 ? casesNamed(names) : cases.filter((each) => all || hasRows(each));

function onMissing(name: string, what: string): void {
  console.log(`  ${name} is skipped: it needs ${what}`);
}

async function measureOn(node: string): Promise<void> {
  console.log(`Node ${versionOf(node).version}; medians of the rounds, ± half the range`);
  const options = { node, rounds, skip, all, onMissing };
  if (flags.causes) await showCauses(options);
  else for (const each of chosen) await runCase(each, options);
}

// Exiting ends the contenders, which dying of the signal would not.
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => process.exit(1));

if (flags.render) await render().then(() => publishOverload());
else if (flags.overload && flags.tune) await tunePeers(flags.node[0]!);
else if (flags.overload && flags.publish) await publishOverload(await measureOverload(flags.node[0]!));
else if (flags.overload) await measureOverload(flags.node[0]!);
else if (flags.publish) await publish(chosen, flags.node, flags.add);
else for (const node of flags.node) await measureOn(node);
