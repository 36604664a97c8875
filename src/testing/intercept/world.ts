/** What a simulation with `intercept` has beside its loop. Every hook finds it through the running code's loop. */
import { queueMicrotask, setImmediate } from "../../base/real-timers.ts";
import { RuntimeError } from "../../base/errors.ts";
import { absorbUnhandledCancellations } from "../../core/cancellation/unhandled.ts";
import { inheritedScope, outsideScopes, type AsyncContext } from "../../core/current.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";
import type { Task } from "../../core/task.ts";
import { afterPoll } from "../../scheduler/clock.ts";
import type { Fabric, Machine } from "../network/fabric.ts";
import type { NodeSide, VirtualClock } from "../virtual-clock.ts";
import { guardCallback, type NodeTimeout } from "./node-internals.ts";
import { NodeTimers } from "./timers.ts";

/** TLS and HTTP/2 answer within this many turns of Node's loop, through callbacks that no hook shows. */
const SETTLING_TURNS = 2;

/** Virtual seconds, a little less than a shutdown allows. */
const TIME_TO_CLEAN_UP = 9;

/** Made only by a call that no hook has seen. */
const ESCAPES = /^(TCPCONNECTWRAP|GETADDRINFOREQWRAP|GETNAMEINFOREQWRAP|QUERYWRAP)$/;

const worlds = new WeakMap<LoopCore, World>();

/** The world of the running code. Its simulation may have ended. */
export function currentWorld(): World | undefined {
  const loop = inheritedScope()?.loop;
  return loop && worlds.get(loop);
}

/** The same, while its simulation runs. */
export function liveWorld(): World | undefined {
  const world = currentWorld();
  return world?.live === true ? world : undefined;
}

export class World implements NodeSide {
  readonly fabric: Fabric;
  readonly clock: VirtualClock;
  readonly random: () => number;
  /** Ends the run with this error. */
  readonly fail: (error: unknown) => void;
  readonly #timers: NodeTimers;
  readonly #atEnd = new Set<() => void>();
  readonly #hasFailed: () => boolean;
  #turnsToSettle = 0;
  #lastCallAt: number | undefined;

  constructor(fabric: Fabric, random: () => number, fail: (error: unknown) => void, hasFailed: () => boolean) {
    this.fabric = fabric;
    this.clock = fabric.loop.scheduler.clock as VirtualClock;
    this.random = random;
    this.fail = fail;
    this.#hasFailed = hasFailed;
    this.#timers = new NodeTimers(fabric, () => {
      const world = liveWorld();
      return world && world.#timers;
    });
    worlds.set(fabric.loop, this);
    absorbUnhandledCancellations();
  }

  get live(): boolean {
    return !this.fabric.loop.closed;
  }

  /** The host of the running code. */
  get machine(): Machine {
    return this.fabric.currentMachine.get();
  }

  /** Virtual seconds. */
  now(): number {
    return this.clock.now();
  }

  /** Adds an event of the running code's host to the event log. */
  log(event: string): void {
    const { machine } = this;
    if (machine.up) this.fabric.eventLog.add(`${machine.name} ${event}`);
  }

  /** Calls back as Node does for I/O: alone, with its ticks and microtasks run out before the next. */
  deliver(asyncContext: AsyncContext, callback: () => void): void {
    this.noteActivity();
    asyncContext.runInAsyncScope(setImmediate, undefined, callback);
  }

  /** Something has happened on a socket. */
  noteActivity(): void {
    this.#turnsToSettle = SETTLING_TURNS;
  }

  inspect(type: string, resource: object): boolean {
    if (type === "Timeout") return this.#timers.adopt(resource as NodeTimeout);
    if (type === "TickObject" || type === "Immediate") guardCallback(resource, this.takesError);
    else if (ESCAPES.test(type)) this.#escaped();
    return false;
  }

  /** What would end a process ends the run instead. Code on a host that has crashed has no process left to end. */
  readonly takesError = (error: unknown): boolean => {
    if (!this.live) return false;
    if (!this.machine.up) return true;
    this.log("had an error that nothing caught");
    this.fail(error);
    return true;
  };

  settling(): boolean {
    return this.#turnsToSettle > 0 && this.#turnsToSettle-- > 0;
  }

  deadlines(): ReturnType<NodeSide["deadlines"]> {
    return this.#timers.deadlines();
  }

  fireDue(): void {
    this.#timers.fireDue();
  }

  endStrandedTasks(nextDeadline: number): boolean {
    const { loop, currentMachine, anyCrash } = this.fabric;
    if (!anyCrash && !loop.shuttingDown) return false;
    const stranded = (task: Task<unknown>): boolean => {
      const machine = task.getContext().get(currentMachine);
      if (machine?.up === false) return true;
      // At the end the other hosts are switched off. On the main one a task that ignores its cancellation is reported.
      if (!loop.shuttingDown || task.cancelling() === 0 || ((machine?.name ?? "main") === "main" && !this.#hasFailed()))
        return false;
      return nextDeadline >= (this.#lastCallAt ??= this.now()) + TIME_TO_CLEAN_UP;
    };
    return [...loop.tasks].filter((task) => stranded(task) && task.endIfStranded("its host went down")).length > 0;
  }

  /** Gives the function that calls it off. */
  atEnd(forget: () => void): () => void {
    this.#atEnd.add(forget);
    return () => void this.#atEnd.delete(forget);
  }

  /** After the loop has closed. Callbacks that are already queued still run, and the timers that they set are lost too. */
  async end(): Promise<void> {
    await new Promise<void>((resolve) => outsideScopes(() => afterPoll(resolve)));
    this.#timers.dropAll();
    for (const forget of this.#atEnd) forget();
    this.#atEnd.clear();
  }

  #escaped(): void {
    const error = new RuntimeError(
      "a simulation reached the real network or resolver, through a function that was saved before its hooks were " +
        "installed: call await simulate(() => {}, { intercept: true }) before loading the module in this stack",
    );
    // Later, since this is inside one of Node's hooks.
    queueMicrotask(() => this.fail(error));
  }
}
