/** Measures, stores the results, and rewrites the pages from them. */
import { readFileSync, writeFileSync } from "node:fs";
import type { Case } from "../case.ts";
import { hasRows } from "../cases.ts";
import { nameOf } from "../figures.ts";
import { runCase, versionOf } from "../report.ts";
import { renderPages } from "./pages.ts";
import { type NodeBinary, takePasses } from "./passes.ts";
import { loadResults, MAJORS, RESULTS_FILE, type Run, RUNS, saveResults } from "./results.ts";
import { describeMachine, digestOfBuild, findVersions } from "./setup.ts";

async function measure(subject: Case, node: NodeBinary, pass: number): Promise<Run> {
  const title = `Run ${pass} of ${RUNS}, Node ${node.major}: ${subject.title}`;
  const measured = await runCase({ ...subject, title }, { node: node.path }).catch((error: unknown) => {
    console.error(`  FAILED: ${String(error)}`);
    throw error;
  });
  const run: Run = {};
  for (const [figure, readings] of measured) {
    if (figure.row === undefined) continue;
    const rounded = Object.entries(readings).map(([client, value]) => [client, Number(value.toPrecision(4))] as const);
    run[nameOf(figure)] = Object.fromEntries(rounded);
  }
  return run;
}

export async function render(): Promise<void> {
  const results = loadResults();
  if (results === undefined) throw new Error(`there is no ${RESULTS_FILE}; --publish makes it`);
  for (const [file, text] of await renderPages(results, (file) => readFileSync(file, "utf8"))) {
    writeFileSync(file, text);
    console.log(`wrote ${file}`);
  }
}

export async function publish(cases: Case[], paths: string[], add: boolean): Promise<void> {
  const nodes = paths.map((path) => ({ path, ...versionOf(path) }));
  const majors = nodes.map(({ major }) => major);
  if (majors.some((major, index) => !MAJORS.includes(major) || majors.indexOf(major) !== index))
    throw new Error(`--publish takes at most one --node for each of Node ${MAJORS.join(" and ")}, and no other`);
  const published = cases.filter(hasRows);
  if (published.length === 0) throw new Error("none of these cases has a row to publish");
  const machine = describeMachine();
  const results = loadResults() ?? { machine, versions: {}, cases: {} };
  if (results.machine !== machine)
    throw new Error(`${RESULTS_FILE} is from ${results.machine}; delete it to publish every case from this machine`);

  const began = performance.now();
  try {
    await takePasses(results, { cases: published, nodes, build: digestOfBuild(), add, measure, save: saveResults });
  } finally {
    // Afterwards, since Bun is installed when it is first measured.
    await saveResults({ ...results, versions: { ...results.versions, ...findVersions() } });
  }
  console.log(`\nThe runs took ${((performance.now() - began) / 60_000).toFixed(1)} minutes`);
  await render();
}
