import { react, settled } from "../base/engine-promise.ts";
import { clearTimeout, hrtime, nextTick, setImmediate, setTimeout } from "../base/real-timers.ts";

/** Tells a scheduler the time, and calls it back. */
export interface Clock {
  /** Monotonic seconds. */
  now(): number;
  /** Calls `wake` after Node has polled for I/O. */
  wakeSoon(wake: () => void): void;
  /** The scheduler has nothing to do until `deadline`, or has no timers. Replaces the last request; may wake early. */
  wakeAt(deadline: number | undefined, wake: () => void): void;
  close(): void;
}

export const LONGEST_NODE_DELAY = 2 ** 31 - 1;
const [FIRST_SECOND] = hrtime();

/** Seconds of real time, counted from about when the library loaded, which keeps their precision high. */
export function realTime(): number {
  const time = hrtime();
  return time[0] - FIRST_SECOND + time[1] / 1e9;
}

/** Calls back once Node has polled for I/O from start to end. */
export function afterPoll(callback: () => void): void {
  setImmediate(() => setImmediate(callback));
}

/** Real time, on one Node timer. */
export class RealClock implements Clock {
  readonly #apart: <T>(callback: () => T) => T;
  #timer: NodeJS.Timeout | undefined;
  #armedFor = Infinity;

  /** The timer is made inside `apart`, so that it does not keep the async context of whoever armed it alive. */
  constructor(apart: <T>(callback: () => T) => T) {
    this.#apart = apart;
  }

  now(): number {
    return realTime();
  }

  wakeSoon(wake: () => void): void {
    setImmediate(wake);
  }

  wakeAt(deadline: number | undefined, wake: () => void): void {
    // An early wake-up is harmless and re-arming is not free, so an armed timer is kept where it can be.
    if (deadline === undefined) this.#timer?.unref();
    else if (this.#timer !== undefined && this.#armedFor <= deadline) this.#timer.ref();
    else this.#arm(deadline, wake);
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #arm(deadline: number, wake: () => void): void {
    this.close();
    this.#armedFor = deadline;
    const delay = Math.min(Math.max(Math.ceil((deadline - realTime()) * 1000), 1), LONGEST_NODE_DELAY);
    const fire = (): void => {
      this.#timer = undefined;
      wake();
    };
    this.#timer = this.#apart(() => setTimeout(fire, delay));
  }
}

/** Keeps the process alive until the returned function is called. */
export function keepProcessAlive(): () => void {
  const timer: NodeJS.Timeout = setTimeout(() => timer.refresh(), LONGEST_NODE_DELAY);
  return () => clearTimeout(timer);
}

/** Calls `callback` once no microtask is left: Node runs ticks only when the microtask queue is empty. */
export function afterMicrotasks(callback: () => void): void {
  void react(settled, () => nextTick(callback));
}
