import { type Context, copyContext } from "../core/context.ts";
import { type Duration, toSeconds } from "../base/duration.ts";
import { RuntimeError, show } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { Task } from "../core/task.ts";
import { requireWork, type Work } from "../core/work.ts";
import { isMainThread } from "../processes/signals.ts";
import type { DriverChoice } from "./choose-driver.ts";
import { EventLoop } from "./event-loop.ts";
import { InterruptWatch } from "./interrupts.ts";
import { shutDown } from "./shutdown.ts";
import { exitHooks } from "../core/loop/exit.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { coreOf } from "../core/loop/loop-facade.ts";
import { refuseInsideTask, runUntilDone } from "./run-until-done.ts";

/** The options of `run`, `runForever` and `Runner`. */
export interface RunOptions {
  /** Debug mode. By default it is on if `ASYNCIO_DEBUG` is set, to anything but `0`, `false`, `off` or `no`. */
  debug?: boolean | null;
  /** What moves the loop's bytes. By default `ASYNCIO_DRIVER` says, or else the best that works here is used. */
  driver?: DriverChoice | null;
  /** Makes the loop, in place of `newEventLoop`. */
  loopFactory?: (() => EventLoop) | null;
  /** Cancels the main task when it aborts. */
  signal?: AbortSignal | null;
  /**
   * Whether SIGINT and SIGTERM cancel the main task, and SIGHUP kills children. On by default, on the main thread. A
   * second SIGINT or SIGTERM kills without waiting for cleanup, except for the copy that npm forwards within 100 ms of
   * a Ctrl-C. Raw mode on standard input is turned off before the process dies.
   */
  handleSignals?: boolean | null;
  /** How long each stage of shutdown may take before what is left is reported and abandoned. 10 s by default. */
  shutdownTimeout?: Duration | null;
}

const RUN_OPTIONS: OptionNames<RunOptions> = {
  debug: true,
  driver: true,
  loopFactory: true,
  signal: true,
  handleSignals: true,
  shutdownTimeout: true,
};

function killChildrenAtExit(loop: LoopCore): void {
  const hook = (): void => [...loop.resources].forEach((resource) => resource.killAtExit?.());
  loop.requireOpen();
  exitHooks.add(hook);
  loop.onClose(() => exitHooks.delete(hook));
}

interface MainSettings {
  context?: Context;
  thenClose?: boolean;
  /**
   * Makes the work a service. It is told when the loop is stopped under it, and runs on. A signal is its normal end, so
   * one that comes too late to cancel it is no loss.
   */
  onStopped?: () => void;
}

/** Runs several pieces of work, one after another, on one loop and in one context. */
export class Runner implements AsyncDisposable {
  readonly #options: RunOptions;
  readonly #shutdownTimeout: number;
  readonly #context = copyContext();
  #loop: EventLoop | undefined;
  #closing: Promise<void> | undefined;

  constructor(options?: RunOptions | null);
  /** @internal `caller` is the public function that was given the options. */
  constructor(options: RunOptions | null | undefined, caller: string);
  constructor(options?: RunOptions | null, caller = "new Runner") {
    checkOptions(caller, options, RUN_OPTIONS);
    this.#options = options ?? {};
    this.#shutdownTimeout = toSeconds(options?.shutdownTimeout ?? 10);
    if (options?.driver != null && options.loopFactory != null) {
      throw new TypeError("give driver or loopFactory, not both: the factory can call newEventLoop({ driver })");
    }
  }

  /** The runner's loop, made on first use. Throws `RuntimeError` once the runner is closed. */
  getLoop(): EventLoop {
    if (this.#closing !== undefined) throw new RuntimeError("this Runner is closed: make a new one");
    if (this.#loop !== undefined) return this.#loop;
    const { loopFactory, driver, debug } = this.#options;
    const loop: unknown = loopFactory == null ? new EventLoop({ driver }) : loopFactory();
    if (!(loop instanceof EventLoop)) throw new TypeError(`loopFactory must give an EventLoop, not ${show(loop)}`);
    if (debug != null) loop.setDebug(debug);
    killChildrenAtExit(coreOf(loop));
    return (this.#loop = loop);
  }

  /** Runs `work` as the main task, and gives its result. Other tasks pause until the next call, or `close()`. */
  run<T>(
    work: Work<T>,
    options?: {
      /** The context to run in. By default the runner's own, which keeps its values from one call to the next. */
      context?: Context | null;
    } | null,
  ): Promise<T> {
    checkOptions("runner.run", options, { context: true });
    return this.runMain(work, { context: options?.context ?? this.#context });
  }

  /** Shuts the loop down as leaving `run()` does. */
  async close(): Promise<void> {
    if (this.#closing === undefined && this.#loop?.isRunning()) {
      throw new RuntimeError("cannot close a Runner while it runs: await its run() first");
    }
    await (this.#closing ??= this.#shutDown());
  }

  /** As `close()`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  async runMain<T>(work: Work<T>, { context, thenClose, onStopped }: MainSettings): Promise<T> {
    requireWork(work, "run()");
    refuseInsideTask("run()");
    const loop = this.getLoop();
    coreOf(loop).requireStartable();
    const { signal, handleSignals } = this.#options;
    let main: Task<T> | undefined;
    let cameTooLate = false;
    const interrupt = (): void => void (cameTooLate = main?.cancelBecause("shutdown") === false);
    const watch = handleSignals !== false && isMainThread() ? new InterruptWatch(interrupt) : undefined;
    try {
      main = loop.createTask(work, { name: "main", context, signal });
      while (!(await runUntilDone(loop, main)) && onStopped !== undefined) onStopped();
      if (!main.done()) throw new RuntimeError("the event loop was stopped before the main task was done");
      return main.result();
    } finally {
      // An error of the main task's says more than the signal would, so that is thrown instead.
      const killed = (): boolean =>
        watch?.signal !== undefined &&
        (main?.cancelled() === true || (cameTooLate && onStopped === undefined && !main!.failed()));
      if (thenClose) await this.close();
      await watch?.catchUp();
      if (killed() && watch!.fatal) await this.close();
      await watch?.end(killed());
    }
  }

  async #shutDown(): Promise<void> {
    const loop = this.#loop;
    if (loop === undefined || loop.isClosed()) return;
    try {
      const task = new Task(shutDown(coreOf(loop), this.#shutdownTimeout), { loop, name: "shutdown" });
      while (!(await runUntilDone(loop, task)));
    } finally {
      loop.close();
    }
  }
}

/**
 * Runs `work` as the main task of a new loop, and gives its result. Before it returns, it cancels the tasks that are
 * left and waits for them, then closes the servers, transports, children and executors that are still open. It also
 * finalises the async generators that the library was iterating.
 */
export async function run<T>(work: Work<T>, options?: RunOptions | null): Promise<T> {
  return new Runner(options, "run").runMain(work, { thenClose: true });
}
