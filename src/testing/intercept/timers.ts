/**
 * Node's timers, on the virtual clock.
 *
 * No timer function is replaced. Node's async hook shows each `Timeout` as it is made, and here it is parked out of
 * Node's reach and given a virtual deadline. So this catches saved copies of `setTimeout`, the promise forms, and the
 * timers that Node sets for itself, and the program still holds an ordinary `Timeout`.
 */
import { setImmediate } from "../../base/real-timers.ts";
import { captureAsyncContext, type AsyncContext } from "../../core/current.ts";
import { type Timer, TimerHeap } from "../../scheduler/timer-heap.ts";
import type { Fabric, Machine } from "../network/fabric.ts";
import { type NodeTimeout, timeouts } from "./node-internals.ts";

const virtualTimers = new WeakMap<object, VirtualTimer>();
let prototype: object | undefined;

/** Goes between a parked `Timeout` and its class. */
function parkedPrototype(base: object): object {
  const methods = {
    refresh(this: object) {
      virtualTimers.get(this)!.refresh();
      return this;
    },
    ref(this: object) {
      virtualTimers.get(this)!.setRef(true);
      return this;
    },
    unref(this: object) {
      virtualTimers.get(this)!.setRef(false);
      return this;
    },
    hasRef(this: object) {
      return virtualTimers.get(this)!.refed;
    },
  };
  return Object.setPrototypeOf(methods, base) as object;
}

class VirtualTimer implements Timer {
  deadline = 0;
  serial = 0;
  heapIndex = -1;
  heap: TimerHeap | undefined;
  /** Counts up with each start, among all of a simulation's timers. */
  order = 0;
  refed: boolean;
  readonly timeout: NodeTimeout;
  milliseconds: number;
  readonly #owner: NodeTimers;
  readonly #machine: Machine;
  #asyncContext: AsyncContext = captureAsyncContext();

  constructor(owner: NodeTimers, machine: Machine, timeout: NodeTimeout) {
    this.#owner = owner;
    this.#machine = machine;
    this.timeout = timeout;
    this.refed = timeout.hasRef();
    this.milliseconds = timeouts.park(timeout);
    virtualTimers.set(timeout, this);
    Object.setPrototypeOf(timeout, (prototype ??= parkedPrototype(Object.getPrototypeOf(timeout) as object)));
  }

  get wanted(): boolean {
    return this.#machine.up && timeouts.isSet(this.timeout);
  }

  setRef(refed: boolean): void {
    this.refed = refed;
    if (this.heap !== undefined) this.#owner.place(this);
  }

  refresh(): void {
    const { timeout } = this;
    if (!timeouts.revive(timeout)) return;
    if (this.#owner.live) return this.#owner.start(this);
    // A module has kept it from an earlier simulation. It now belongs to whoever uses it.
    Object.setPrototypeOf(timeout, Object.getPrototypeOf(prototype) as object);
    timeouts.unpark(timeout, this.milliseconds, this.refed);
    if (this.#owner.ofCaller()?.take(timeout) === undefined) timeout.refresh();
  }

  /** Node has queued its `Timeout` again, with a new delay. False if that is no longer this simulation's business. */
  takeBack(): boolean {
    if (!this.#owner.live) return false;
    const { refresh } = Object.getPrototypeOf(prototype) as { refresh: () => unknown };
    this.milliseconds = timeouts.parkAgain(this.timeout, refresh);
    this.#asyncContext = captureAsyncContext();
    this.#owner.start(this);
    return true;
  }

  run(): void {
    const { order } = this;
    this.#asyncContext.runInAsyncScope(setImmediate, undefined, () => {
      if (this.order !== order || !this.wanted || !this.#owner.live) return;
      const repeats = timeouts.repeats(this.timeout);
      if (repeats) this.#owner.start(this);
      try {
        timeouts.call(this.timeout);
      } finally {
        if (this.order === order) timeouts.finish(this.timeout);
      }
    });
  }
}

export class NodeTimers {
  /** The timers of the running code's simulation, if it is in one. */
  readonly ofCaller: () => NodeTimers | undefined;
  readonly #fabric: Fabric;
  /** Node does not say when a timer is cleared, so it stays until it comes to the top. */
  readonly #heaps = { foreground: new TimerHeap(), once: new TimerHeap(), repeating: new TimerHeap() };
  /** Those that have left their heap since the clock last moved. */
  #due: VirtualTimer[] = [];
  #starts = 0;

  constructor(fabric: Fabric, ofCaller: () => NodeTimers | undefined) {
    this.#fabric = fabric;
    this.ofCaller = ofCaller;
  }

  get live(): boolean {
    return !this.#fabric.loop.closed;
  }

  /** For Node's hook. False if the timer must stay real. */
  adopt(timeout: NodeTimeout): boolean {
    // Node 24 gives a socket's next timeout to the timer of its last.
    if (!timeouts.isNew(timeout)) return virtualTimers.get(timeout)?.takeBack() ?? false;
    if (timeouts.servesWholeProcess(timeout)) return false;
    this.take(timeout);
    return true;
  }

  take(timeout: NodeTimeout): VirtualTimer {
    const timer = new VirtualTimer(this, this.#fabric.currentMachine.get(), timeout);
    this.start(timer);
    return timer;
  }

  start(timer: VirtualTimer): void {
    timer.heap?.remove(timer);
    timer.deadline = this.#fabric.loop.scheduler.clock.now() + timer.milliseconds / 1000;
    timer.order = ++this.#starts;
    this.place(timer);
  }

  place(timer: VirtualTimer): void {
    timer.heap?.remove(timer);
    timer.heap = this.#heaps[timer.refed ? "foreground" : timeouts.repeats(timer.timeout) ? "repeating" : "once"];
    timer.heap.add(timer);
  }

  deadlines(): { foreground: number; once: number; repeating: number } {
    const { foreground, once, repeating } = this.#heaps;
    return {
      foreground: this.#first(foreground)?.deadline ?? Infinity,
      once: this.#first(once)?.deadline ?? Infinity,
      repeating: this.#first(repeating)?.deadline ?? Infinity,
    };
  }

  fireDue(): void {
    this.#due = this.#removeUntil(this.#fabric.loop.scheduler.clock.now());
    for (const timer of this.#due.sort((a, b) => a.deadline - b.deadline || a.order - b.order)) timer.run();
  }

  dropAll(): void {
    for (const timer of [...this.#due, ...this.#removeUntil(Infinity)]) timeouts.finish(timer.timeout);
  }

  #first(heap: TimerHeap): VirtualTimer | undefined {
    for (;;) {
      const timer = heap.first as VirtualTimer | undefined;
      if (timer === undefined || timer.wanted) return timer;
      this.#remove(timer);
      timeouts.finish(timer.timeout);
    }
  }

  #removeUntil(time: number): VirtualTimer[] {
    const removed: VirtualTimer[] = [];
    for (const heap of Object.values(this.#heaps)) {
      for (let timer = this.#first(heap); timer !== undefined && timer.deadline <= time; timer = this.#first(heap)) {
        this.#remove(timer);
        removed.push(timer);
      }
    }
    return removed;
  }

  #remove(timer: VirtualTimer): void {
    timer.heap!.remove(timer);
    timer.heap = undefined;
  }
}
