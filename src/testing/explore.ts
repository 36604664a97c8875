import { isError } from "../base/realm.ts";
import { escapeControls, requireFunction, requireInteger, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Work } from "../core/work.ts";
import type { Transcript } from "./bridge/transcript.ts";
import { Run, type SimulateOptions, type Simulation } from "./simulate.ts";

export interface ExploreOptions extends Omit<SimulateOptions, "seed"> {
  /** How many seeds to try. 100 by default. */
  runs?: number | null;
  /** The seed of the first run; each later run adds 1. 1 by default. */
  firstSeed?: number | null;
  /** Runs before each run, outside the simulation, and is awaited: the place to reset a database. It is given the seed. */
  beforeEach?: ((seed: number) => unknown) | null;
}

const EXPLORE_OPTIONS: OptionNames<ExploreOptions> = {
  runs: true,
  firstSeed: true,
  beforeEach: true,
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

function firstLineOf(thrown: unknown): string {
  return (isError(thrown) ? String(thrown.message) : show(thrown)).split("\n", 1)[0]!;
}

/** A real server can answer otherwise the next time, so the seed is tried again. Gives whole lines if that shows. */
async function checkReplay(
  first: Transcript,
  failure: unknown,
  again: Run,
  play: () => Promise<unknown>,
): Promise<string> {
  const [failed, thrown] = await play().then(
    () => [false, undefined] as const,
    (error: unknown) => [true, error] as const,
  );
  const { transcript } = again;
  if (transcript === undefined) {
    return `This seed could not be run again, to see if it replays: ${escapeControls(firstLineOf(thrown))}\n`;
  }
  const difference = first.firstDifference(transcript);
  const sameFailure = failed && firstLineOf(thrown) === firstLineOf(failure);
  if (sameFailure && difference === undefined) return "";
  const verdict = sameFailure
    ? "This seed does not replay exactly: a second run failed in the same way, but with other replies."
    : `This seed does not replay: a second run ${failed ? "failed in another way" : "passed"}.`;
  if (difference === undefined)
    return `${verdict} No reply differed: look in the program, for crypto or for state kept between runs.\n`;
  return `${verdict}\n${difference}The server's clock and random numbers are real, and its data stays unless beforeEach resets it.\n`;
}

/**
 * Simulates `work` under one seed after another. Throws the first failure, with its `seed`, and with that run's last
 * events in its message. A failing seed that used a bridge is run once more, and the message says if it did not replay.
 *
 * The message shows the last 30 events, or 100 with a bridge. It hides the passwords that clients log in with, and the
 * values of any statement that has a word such as `password` or `secret` in it.
 */
export async function explore(
  work: Extract<Work<unknown, [simulation: Simulation]>, (...args: never[]) => unknown>,
  options?: ExploreOptions | null,
): Promise<void> {
  requireFunction(work, "the work of explore()");
  checkOptions("explore", options, EXPLORE_OPTIONS);
  const runs = requireInteger(options?.runs ?? 100, "runs", 1);
  const first = requireInteger(options?.firstSeed ?? 1, "firstSeed", 0);
  const { network, intercept, debug, beforeEach } = options ?? {};
  if (beforeEach != null) requireFunction(beforeEach, "beforeEach");
  for (let seed = first; seed < first + runs; seed++) {
    const run = new Run({ network, intercept, debug, seed });
    if (beforeEach != null) await beforeEach(seed);
    try {
      await run.play(work);
    } catch (thrown) {
      let note = run.eventLog.take();
      if (run.transcript !== undefined) {
        const again = new Run({ network, intercept, debug, seed });
        note += await checkReplay(run.transcript, thrown, again, async () => {
          await beforeEach?.(seed);
          await again.play(work);
        });
      }
      const replay = [`seed: ${seed}`];
      if (network != null) replay.push(`network: ${JSON.stringify(network)}`);
      if (intercept === true) replay.push("intercept: true");
      const order = beforeEach == null ? "" : ", after beforeEach";
      note += `Failed in run ${seed - first + 1} of ${runs}. Replay it with simulate(work, { ${replay.join(", ")} })${order}.`;
      throw Object.assign(withNote(thrown, note), { seed });
    }
  }
}
