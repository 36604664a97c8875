import { isError } from "../base/realm.ts";
import { requireFunction, requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Work } from "../core/work.ts";
import { Run, type SimulateOptions, type Simulation } from "./simulate.ts";

export interface ExploreOptions extends Omit<SimulateOptions, "seed"> {
  /** How many seeds to try. 100 by default. */
  runs?: number | null;
  /** The seed of the first run; each later run adds 1. 1 by default. */
  firstSeed?: number | null;
}

const EXPLORE_OPTIONS: OptionNames<ExploreOptions> = {
  runs: true,
  firstSeed: true,
  network: true,
  intercept: true,
  debug: true,
};

function withNote(thrown: unknown, note: string): Error {
  const error = isError(thrown) && Object.isExtensible(thrown) ? thrown : new Error(show(thrown), { cause: thrown });
  const { message, stack } = error;
  Object.defineProperty(error, "message", { value: `${message}\n${note}`, writable: true, configurable: true });
  error.stack = message && stack?.includes(message) ? stack.replace(message, () => error.message) : `${note}\n${stack}`;
  return error;
}

/**
 * Simulates `work` under one seed after another. Throws the first failure, with its `seed`, and with that run's last
 * events in its message.
 */
export async function explore(
  work: Extract<Work<unknown, [simulation: Simulation]>, (...args: never[]) => unknown>,
  options?: ExploreOptions | null,
): Promise<void> {
  requireFunction(work, "the work of explore()");
  checkOptions("explore", options, EXPLORE_OPTIONS);
  const runs = requireInteger(options?.runs ?? 100, "runs", 1);
  const first = requireInteger(options?.firstSeed ?? 1, "firstSeed", 0);
  const { network, intercept, debug } = options ?? {};
  for (let seed = first; seed < first + runs; seed++) {
    const run = new Run({ network, intercept, debug, seed });
    try {
      await run.play(work);
    } catch (thrown) {
      const replay = [`seed: ${seed}`];
      if (network != null) replay.push(`network: ${JSON.stringify(network)}`);
      if (intercept === true) replay.push("intercept: true");
      const where = `Failed in run ${seed - first + 1} of ${runs}. Replay it with simulate(work, { ${replay.join(", ")} }).`;
      throw Object.assign(withNote(thrown, run.story.take() + where), { seed });
    }
  }
}
