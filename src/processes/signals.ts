import os from "node:os";
import workerThreads from "node:worker_threads";
import { RuntimeError, show } from "../base/errors.ts";
import type { Handle } from "../core/handle.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** A name such as `"SIGTERM"`. */
export type SignalName = NodeJS.Signals;

/** The fault signals can be caught in C, but JavaScript cannot run safely after one. */
const UNCATCHABLE = new Set(["SIGKILL", "SIGSTOP", "SIGSEGV", "SIGBUS", "SIGFPE", "SIGILL"]);

export function isMainThread(): boolean {
  return workerThreads.isMainThread;
}

export function signalNumber(name: SignalName): number {
  return os.constants.signals[name];
}

function nameOf(number: number | undefined): SignalName | undefined {
  const known = Object.entries(os.constants.signals);
  return known.find((entry) => entry[1] === number)?.[0] as SignalName | undefined;
}

export function describeSignal(number: number): string {
  return nameOf(number) ?? `signal ${number}`;
}

/** Takes a name or a number. Aliases such as SIGIOT become one name. */
export function toSignalName(signal: SignalName | number): SignalName {
  const name = nameOf(typeof signal === "number" ? signal : signalNumber(signal));
  if (name === undefined) throw new RangeError(`${show(signal)} is not a signal here: give a name like "SIGTERM"`);
  return name;
}

const loopListeners = new WeakSet<object>();

/** Whether a loop has taken the signal over with `addSignalHandler`. */
export function hasLoopHandler(signal: SignalName): boolean {
  return process.listeners(signal).some((listener) => loopListeners.has(listener));
}

/** A loop's signal handlers, one a signal. */
export class SignalHandlers {
  readonly #loop: LoopCore;
  readonly #listeners = new Map<SignalName, () => void>();

  constructor(loop: LoopCore) {
    this.#loop = loop;
    loop.onClose(() => [...this.#listeners.keys()].forEach((signal) => this.remove(signal)));
  }

  add(signal: SignalName | number, handle: Handle): void {
    const name = toSignalName(signal);
    if (UNCATCHABLE.has(name)) throw new RuntimeError(`${name} cannot be caught: handle SIGTERM or SIGINT instead`);
    if (!isMainThread()) throw new RuntimeError("only the main thread receives signals: add the handler there");
    const listener = (): void => this.#loop.scheduler.enqueue(handle);
    loopListeners.add(listener);
    // Added before the old one goes, so that the signal's default action is never in force in between.
    process.on(name, listener);
    this.remove(name);
    this.#listeners.set(name, listener);
  }

  remove(signal: SignalName | number): boolean {
    const name = toSignalName(signal);
    const listener = this.#listeners.get(name);
    if (listener === undefined) return false;
    process.off(name, listener);
    return this.#listeners.delete(name);
  }
}
