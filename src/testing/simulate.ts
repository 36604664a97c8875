import { taskOf } from "../core/reports/debugger.ts";
import { formatSeconds } from "../base/duration.ts";
import { nameError, requireFunction, requireInteger, RuntimeError, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Job } from "../scheduler/scheduler.ts";
import { begin, requireWork, type Work } from "../core/work.ts";
import { formatTaskTree } from "../inspect/task-tree.ts";
import { EventLoop } from "../runtime/event-loop.ts";
import { Runner } from "../runtime/runner.ts";
import { Fabric, type NetworkOptions } from "./network/fabric.ts";
import { SimulatedDriver } from "./network/simulated-driver.ts";
import { SimulatedNetwork } from "./network/simulated-network.ts";
import { seededRandom } from "./random.ts";
import { VirtualClock } from "./virtual-clock.ts";
import { coreOf } from "../core/loop/loop-face.ts";
import { Network } from "../net/network.ts";

/** No task of a simulation can ever move again. The message has the task tree. */
export class DeadlockError extends RuntimeError {
  static {
    nameError(this, "DeadlockError");
  }
}

export interface SimulateOptions {
  /** Makes the order of ready tasks and the network's choices random, and the same in every run with this seed. */
  seed?: number | null;
  /** How the simulated network behaves: see `NetworkOptions`. `true` is the same as leaving it out. */
  network?: NetworkOptions | true | null;
  /** Debug mode, as for `run`. */
  debug?: boolean | null;
}

const SIMULATE_OPTIONS: OptionNames<SimulateOptions> = { seed: true, network: true, debug: true };

/** What simulated work is given. */
export interface Simulation {
  /** Makes hosts, partitions and resets. */
  readonly network: SimulatedNetwork;
  /** The seed of this run, if it has one. */
  readonly seed: number | undefined;
  /** In place of `Math.random`, for choices that must repeat with the seed. */
  readonly random: () => number;
}

/** Shuffles the tasks' steps among their places. Callbacks keep their order, which the loop guarantees. */
function shuffleTasks(jobs: Job[], count: number, random: () => number): void {
  const places: number[] = [];
  for (let i = 0; i < count; i++) {
    if (taskOf(jobs[i]!) === undefined) continue;
    const other = places.push(i) === 1 ? i : places[Math.floor(random() * places.length)]!;
    [jobs[i], jobs[other]] = [jobs[other]!, jobs[i]!];
  }
}

/**
 * Runs `work` as `run()` does, on a virtual clock and a simulated network. The clock starts at 0, and jumps to the
 * next deadline whenever every task waits and no real work is in flight. Throws `DeadlockError` if nothing can move.
 */
export async function simulate<T>(
  work: Work<T, [simulation: Simulation]>,
  options?: SimulateOptions | null,
): Promise<T> {
  requireWork(work, "simulate()");
  checkOptions("simulate", options, SIMULATE_OPTIONS);
  const seed = options?.seed == null ? undefined : requireInteger(options.seed, "seed", 0, Number.MAX_SAFE_INTEGER);
  // A stream for each purpose, so that one more draw by the program does not change the schedule.
  const seeds = seededRandom(seed ?? 0);
  const [forOrder, forNetwork, random] = [0, 1, 2].map(() => seededRandom(seeds() * 2 ** 32)) as [
    typeof seeds,
    typeof seeds,
    typeof seeds,
  ];
  const clock = new VirtualClock();
  const loop = new EventLoop({ clock });
  const core = coreOf(loop);
  let deadlock: DeadlockError | undefined;
  clock.attach(core, () => {
    deadlock ??= new DeadlockError(`no task can move, at ${formatSeconds(loop.time())}:\n${formatTaskTree(loop)}`);
    loop.stop();
  });
  try {
    const fabric = new Fabric(core, forNetwork, seed !== undefined);
    if (typeof options?.network === "object") fabric.configure(options.network ?? {});
    Network.of(core).useDriver(new SimulatedDriver(fabric));
    if (seed !== undefined) core.scheduler.reorderTurnsWith((jobs, count) => shuffleTasks(jobs, count, forOrder));
    const simulation = { network: new SimulatedNetwork(fabric), seed, random };
    const runner = new Runner({ loopFactory: () => loop, handleSignals: false, debug: options?.debug });
    return await runner.runMain(() => begin(work, simulation) as T, { thenClose: true });
  } catch (error) {
    throw deadlock ?? error;
  } finally {
    loop.close();
  }
}

export interface ExploreOptions extends Omit<SimulateOptions, "seed"> {
  /** How many seeds to try. 100 by default. */
  runs?: number | null;
  /** The seed of the first run; each later run adds 1. 1 by default. */
  firstSeed?: number | null;
}

const EXPLORE_OPTIONS: OptionNames<ExploreOptions> = { runs: true, firstSeed: true, network: true, debug: true };

/** Simulates `work` under one seed after another. Throws the first failure, with its `seed`. */
export async function explore(
  work: Extract<Work<unknown, [simulation: Simulation]>, (...args: never[]) => unknown>,
  options?: ExploreOptions | null,
): Promise<void> {
  requireFunction(work, "the work of explore()");
  checkOptions("explore", options, EXPLORE_OPTIONS);
  const runs = requireInteger(options?.runs ?? 100, "runs", 1);
  const first = requireInteger(options?.firstSeed ?? 1, "firstSeed", 0);
  for (let seed = first; seed < first + runs; seed++) {
    try {
      await simulate(work, { network: options?.network, debug: options?.debug, seed });
    } catch (thrown) {
      const error =
        thrown instanceof Error && Object.isExtensible(thrown) ? thrown : new Error(show(thrown), { cause: thrown });
      const network = options?.network == null ? "" : `, network: ${JSON.stringify(options.network)}`;
      const note = `Failed in run ${seed - first + 1} of ${runs}. Replay it with simulate(work, { seed: ${seed}${network} }).`;
      const { message, stack } = error;
      Object.defineProperty(error, "message", { value: `${message}\n${note}`, writable: true, configurable: true });
      error.stack =
        message && stack?.includes(message) ? stack.replace(message, () => error.message) : `${note}\n${stack}`;
      throw Object.assign(error, { seed });
    }
  }
}
