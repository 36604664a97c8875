import { otherRuntime } from "../base/package-location.ts";
import { queueMicrotask } from "../base/real-timers.ts";
import { formatSeconds } from "../base/duration.ts";
import { nameError, requireInteger, RuntimeError, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { warnOnce } from "../base/warnings.ts";
import { outsideScopes } from "../core/current.ts";
import { currentTask } from "../core/task.ts";
import { coreOf } from "../core/loop/loop-facade.ts";
import { begin, requireWork, type Work } from "../core/work.ts";
import { formatTaskTree } from "../inspect/task-tree.ts";
import { Network } from "../net/network.ts";
import { EventLoop } from "../runtime/event-loop.ts";
import { Runner } from "../runtime/runner.ts";
import { Bridges } from "./bridge/bridges.ts";
import type { Transcript } from "./bridge/transcript.ts";
import { installHooks } from "./intercept/install.ts";
import { World } from "./intercept/world.ts";
import { ForeignSwitches, shuffleTasks } from "./interleaving.ts";
import { Fabric, type NetworkOptions } from "./network/fabric.ts";
import { SimulatedDriver } from "./network/simulated-driver.ts";
import { SimulatedNetwork } from "./network/simulated-network.ts";
import { randomStreams } from "./random.ts";
import { ADVICE } from "./real/real-things.ts";
import { RealWorld } from "./real/real-world.ts";
import { EventLog } from "./event-log.ts";
import { VirtualClock } from "./virtual-clock.ts";

/**
 * No task of a simulation can ever resume. The message has the task tree.
 *
 * A task that waits for a plain promise first gets half a second of real time, since code outside may resolve it, and a
 * real timer gets 3 s to wake a task. It is also a deadlock if the simulation's own real clients and servers wait for
 * each other for 4 s, or, with `intercept`, if 10,000 unref'd timers in a row wake no task.
 */
export class DeadlockError extends RuntimeError {
  static {
    nameError(this, "DeadlockError");
  }
}

export interface SimulateOptions {
  /**
   * Makes the order of ready tasks and the network's choices random, and the same in every run with this seed.
   * Callbacks keep their order. Tasks may also take turns at any `await` of a plain promise, so a mock that answers at
   * once shows the races that a real database would. The first such `await` after a library wait lets no other task
   * in, so give a mock an `await` of its own. Neither does a library call that need not wait, such as taking a free
   * lock.
   */
  seed?: number | null;
  /** How the simulated network behaves: see `NetworkOptions`. `true` is the same as leaving it out. */
  network?: NetworkOptions | true | null;
  /**
   * Simulates Node's own timers, clocks, `Math.random`, sockets, name lookups and `fetch` too, so that other packages
   * run on virtual time and the simulated network. Code outside the simulation is not affected. Off by default.
   */
  intercept?: boolean | null;
  /** Debug mode, as for `run`. */
  debug?: boolean | null;
}

const SIMULATE_OPTIONS: OptionNames<SimulateOptions> = { seed: true, network: true, intercept: true, debug: true };

/** What simulated work is given. */
export interface Simulation {
  /** Makes hosts, partitions and resets. */
  readonly network: SimulatedNetwork;
  /** The seed of this run, if it has one. */
  readonly seed: number | undefined;
  /** In place of `Math.random`, for choices that must repeat with the seed. */
  readonly random: () => number;
}

function noteRealConnection(fabric: Fabric, type: string): false {
  if (type !== "TCPCONNECTWRAP" || fabric.machines.size === 1) return false;
  const message = "A simulation with several hosts opened a real connection, which no partition or crash will reach.";
  // Later, since this is inside one of Node's hooks.
  queueMicrotask(() => warnOnce("ASYNCIO_REAL_CONNECTION", `${message} ${ADVICE}`));
  return false;
}

function warnOfUnseenWork(runtime: string): void {
  warnOnce(
    "ASYNCIO_UNSEEN_WORK",
    `${runtime} does not show its files, timers and children to a simulation, whose clock can jump past them: ` +
      "wait for nothing real inside it, or run the test on Node",
  );
}

/** One simulation, from its parts to its outcome. */
export class Run {
  readonly eventLog: EventLog;
  readonly #clock = new VirtualClock();
  readonly #options: SimulateOptions;
  #failure: { error: unknown } | undefined;
  #bridges: Bridges | undefined;

  constructor(options: SimulateOptions) {
    if (options.seed != null) requireInteger(options.seed, "seed", 0, Number.MAX_SAFE_INTEGER);
    if (options.intercept != null && typeof options.intercept !== "boolean") {
      throw new TypeError(`intercept must be true or false, not ${show(options.intercept)}`);
    }
    this.#options = options;
    this.eventLog = new EventLog(() => this.#clock.now());
  }

  /** What real servers answered. `undefined` if the run had no bridge, or a bridge is what failed. */
  get transcript(): Transcript | undefined {
    return this.#bridges?.transcript;
  }

  async play<T>(work: Work<T, [simulation: Simulation]>): Promise<T> {
    const endBridges = (): Promise<void> | undefined => outsideScopes(() => this.#bridges?.end());
    const result = await this.#play(work).catch(async (error: unknown) => {
      await endBridges()?.catch(() => {}); // The run's own failure says more.
      throw error;
    });
    await endBridges();
    return result;
  }

  async #play<T>(work: Work<T, [simulation: Simulation]>): Promise<T> {
    const { network, intercept, debug } = this.#options;
    const seed = this.#options.seed ?? undefined;
    if (intercept === true) await installHooks();
    if (otherRuntime !== undefined) warnOfUnseenWork(otherRuntime);
    const { eventLog } = this;
    const random = randomStreams(seed ?? 0);
    const loop = new EventLoop({ clock: this.#clock });
    const core = coreOf(loop);
    const { scheduler } = core;
    const fabric = new Fabric(core, eventLog, random.network, seed !== undefined);
    const fail = (error: unknown): void => {
      eventLog.end();
      this.#failure ??= { error };
      loop.stop();
    };
    const world =
      intercept === true ? new World(fabric, random.math, fail, () => this.#failure !== undefined) : undefined;
    const real = new RealWorld(core, world !== undefined, (type, resource) =>
      world === undefined ? noteRealConnection(fabric, type) : world.inspect(type, resource),
    );
    const onDeadlock = (remark: string): void =>
      fail(new DeadlockError(`no task can move, at ${formatSeconds(loop.time())}:\n${formatTaskTree(loop)}${remark}`));
    const bridges = (this.#bridges = new Bridges(fabric, seed === undefined ? undefined : random.bridge, fail));
    this.#clock.attach({ loop: core, real, node: world, servers: bridges, onDeadlock });
    core.observer = {
      taskCancelled: (label, message) => eventLog.add(`${label} was cancelled${message ? `: ${message}` : ""}`),
      timedOut(label, seconds) {
        eventLog.add(`${label} timed out after ${formatSeconds(seconds)}`);
        return core.shuttingDown ? "" : real.explainTimeout(seconds);
      },
      takesRejection: (reason) => world?.takesError(reason) === true,
      jitter: random.jitter,
    };
    try {
      if (typeof network === "object") fabric.configure(network ?? {});
      Network.of(core).useDriver(new SimulatedDriver(fabric));
      if (seed !== undefined) {
        scheduler.reorderTurnsWith((jobs, count) => shuffleTasks(jobs, count, random.order));
        scheduler.observe(new ForeignSwitches(scheduler, random.switches));
      }
      const controls = new SimulatedNetwork(fabric, (machine, settings) => bridges.open(machine, settings));
      const simulation = { network: controls, seed, random: random.program };
      const main = (): T => {
        currentTask()?.addDoneCallback(() => eventLog.end());
        return begin(work, simulation) as T;
      };
      const runner = new Runner({ loopFactory: () => loop, handleSignals: false, debug });
      const result = await runner.runMain(main, { thenClose: true });
      if (this.#failure !== undefined) throw this.#failure.error;
      return result;
    } catch (error) {
      throw this.#failure === undefined ? error : this.#failure.error;
    } finally {
      loop.close();
      if (world !== undefined) await world.end();
      real.work.stop();
    }
  }
}

/**
 * Runs `work` as `run()` does, on a virtual clock and a simulated network. The clock starts at 0, and jumps to the
 * next deadline whenever every task waits and no real work is in flight. Throws `DeadlockError` if no task can resume.
 *
 * File and DNS requests, crypto, zlib and a thread's job hold the clock until they end. A real timer, socket or child
 * holds it while some task waits for a plain promise, a child or a pipe. A real server, interval or unref'd timer never
 * does. An HTTP request counts as the simulation's even on an older connection, and an older thread that becomes busy,
 * as for `import()`, gets 3 s.
 *
 * If sockets hold the clock for 3 s, or other work does for 10 s, the clock follows real time meanwhile, with the
 * warning `ASYNCIO_CLOCK_HELD`. A timeout that expires although real work may have answered says so, as does
 * `ASYNCIO_CLOCK_MISSED`. A real connection beside simulated hosts gives `ASYNCIO_REAL_CONNECTION`.
 *
 * With `intercept`, every run begins on 1 January 2025, UTC, in a process one second old. `Temporal.Now`,
 * `Intl.DateTimeFormat`, `performance`, `process.hrtime` and the uptimes are virtual too. DNS, `os.hostname` and
 * `os.networkInterfaces` know the simulated hosts and `localhost`. An uncaught exception or unhandled rejection fails
 * the run, and so does `node:dgram`. Timers and sockets end with their run. Code that spins until a time comes gets a
 * millisecond for every 100 turns of `setImmediate` or 10,000 readings of a clock.
 *
 * Even then, these stay real: this library's raw `Socket`, what a module remembers between runs, an `Event`'s
 * `timeStamp`, a `File`'s default `lastModified`, the times of files, the time in Node's version 7 UUIDs, and the
 * clocks of threads and `node:vm` contexts. Several simulations can run at once.
 */
export async function simulate<T>(
  work: Work<T, [simulation: Simulation]>,
  options?: SimulateOptions | null,
): Promise<T> {
  requireWork(work, "simulate()");
  checkOptions("simulate", options, SIMULATE_OPTIONS);
  return new Run(options ?? {}).play(work);
}
