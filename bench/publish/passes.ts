/** Takes the runs of a publication, as whole passes over its cases, so that a case's runs are far apart. */
import type { Case } from "../case.ts";
import { type Results, type Run, RUNS } from "./results.ts";

export interface NodeBinary {
  path: string;
  version: string;
  major: number;
}

export interface Plan {
  cases: Case[];
  nodes: NodeBinary[];
  /** Unfinished runs are resumed only if they measured the same build. */
  build: string;
  /** The new runs join the stored ones of the same Node, and do not replace them. */
  add: boolean;
  measure(subject: Case, node: NodeBinary, pass: number): Promise<Run>;
  save(results: Results): Promise<void>;
}

/** A case's stored runs are replaced only once it has all its new ones. One that fails does not hold up the others. */
export async function takePasses(results: Results, plan: Plan): Promise<void> {
  if (results.unfinished?.build !== plan.build) results.unfinished = { build: plan.build, cases: {} };
  const unfinished = results.unfinished.cases;
  const failures: Error[] = [];
  for (let pass = 1; pass <= RUNS; pass++) {
    for (const node of plan.nodes) {
      for (const subject of plan.cases) {
        const earlier = unfinished[subject.id]?.[node.major];
        const runs = earlier?.node === node.version ? [...earlier.runs] : [];
        if (runs.length >= pass) continue;
        try {
          runs.push(await plan.measure(subject, node, pass));
        } catch (cause) {
          failures.push(new Error(`${subject.id} failed on Node ${node.major}`, { cause }));
          continue;
        }
        const series = { node: node.version, date: new Date().toISOString().slice(0, 10), runs };
        (unfinished[subject.id] ??= {})[node.major] = series;
        if (runs.length === RUNS) {
          const stored = (results.cases[subject.id] ??= {});
          const kept = plan.add && stored[node.major]?.node === node.version ? stored[node.major]!.runs : [];
          stored[node.major] = { ...series, runs: [...kept, ...runs] };
        }
        await plan.save(results);
      }
    }
  }
  if (failures.length > 0) throw new AggregateError(failures, "some runs failed; the same command takes only those");
  for (const { id } of plan.cases) delete unfinished[id];
  if (Object.keys(unfinished).length === 0) delete results.unfinished;
  await plan.save(results);
}
