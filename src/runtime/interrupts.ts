/**
 * SIGINT, SIGTERM and SIGHUP under `run()`. Runs can overlap and there is one process, so they share this state.
 * SIGQUIT is left alone: a listener cannot run during synchronous code, and Ctrl-\ must still stop that.
 */
import { readFileSync } from "node:fs";
import tty from "node:tty";
import { setImmediate } from "../base/real-timers.ts";
import { realTime } from "../scheduler/clock.ts";
import { hasLoopHandler, type SignalName, signalNumber } from "../processes/signals.ts";
import { tidyUpLoops } from "../core/loop/exit.ts";

/** Marks the SIGHUP listener, so that two copies of this package do not each leave dying to the other. */
const PASSIVE = Symbol.for("asyncio-ts passive listener");

const LISTENERS = [
  ["SIGINT", onSignal],
  ["SIGTERM", onSignal],
  ["SIGHUP", Object.assign(onHangUp, { [PASSIVE]: true })],
] as const;

/** Seconds within which a launcher's copy of a signal arrives. */
const ECHO_WINDOW = 0.1;

const watches = new Set<InterruptWatch>();
let firstSignalAt: number | undefined;
let fatalSignal: SignalName | undefined;

/** Lasts from the start of a run to the end of its shutdown. */
export class InterruptWatch {
  /** The signal that interrupted this run, if one did. */
  signal: SignalName | undefined;
  /** Whether the program had no handler of its own for that signal. */
  fatal = false;
  readonly #interrupt: () => void;

  constructor(interrupt: () => void) {
    this.#interrupt = interrupt;
    if (watches.size === 0) for (const [signal, listener] of LISTENERS) process.prependListener(signal, listener);
    watches.add(this);
  }

  interruptWith(signal: SignalName, fatal: boolean): void {
    this.signal = signal;
    this.fatal = fatal;
    this.#interrupt();
  }

  /** Waits for a poll by Node. A signal that came during synchronous code would be lost if the listeners went first. */
  catchUp(): Promise<void> {
    return new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
  }

  /** If the signal `endedMainTask` and the program does not handle it, this never resolves: the process dies. */
  async end(endedMainTask: boolean): Promise<void> {
    watches.delete(this);
    if (endedMainTask && this.fatal) fatalSignal = this.signal;
    if (![...watches].some((other) => other.signal !== undefined)) {
      if (fatalSignal !== undefined) dieOf(fatalSignal);
      firstSignalAt = undefined;
    }
    if (watches.size === 0) stopListening();
    if (fatalSignal !== undefined && endedMainTask) await new Promise(() => {});
  }
}

function stopListening(): void {
  for (const [signal, listener] of LISTENERS) process.off(signal, listener);
}

/** Kills at once, as it would with no listener, but leaves nothing behind. */
function onHangUp(signal: SignalName): void {
  if (!programHandles(signal)) dieOf(signal);
}

function onSignal(signal: SignalName): void {
  if (hasLoopHandler(signal)) return;
  const handled = programHandles(signal); // Asked now, before a listener added with `once` removes itself.
  if (firstSignalAt !== undefined) {
    if (realTime() - firstSignalAt < ECHO_WINDOW && signalsMayEcho()) return;
    if (!handled) dieOf(signal);
  }
  firstSignalAt ??= realTime();
  for (const watch of watches) watch.interruptWith(signal, !handled);
}

/** One Ctrl-C reaches a whole process group, and npm and its kin then forward their own copy to their child. */
function signalsMayEcho(): boolean {
  if (tty.isatty(0)) return true;
  try {
    const parent = readFileSync(`/proc/${process.ppid}/comm`, "latin1");
    return /^(npm|pnpm|yarn)\b/.test(parent);
  } catch {
    return false;
  }
}

function programHandles(signal: SignalName): boolean {
  // The signal-exit package listens only to run exit hooks, and leaves dying to whoever else listens.
  const emitters = [
    Reflect.get(globalThis, Symbol.for("signal-exit emitter")),
    Reflect.get(process, "__signal_exit_emitter__"),
  ] as ({ count?: number } | undefined)[];
  const passive = emitters.reduce((sum, emitter) => sum + (emitter?.count ?? 0), 0);
  return (
    process.listeners(signal).filter((listener) => listener !== onSignal && !(PASSIVE in listener)).length > passive
  );
}

/** Node does this itself at exit, and on a signal that never had a listener. */
function leaveRawMode(): void {
  try {
    if (tty.isatty(0) && process.stdin.isRaw) process.stdin.setRawMode(false);
  } catch {
    // The terminal has hung up.
  }
}

function dieOf(signal: SignalName): never {
  leaveRawMode();
  tidyUpLoops();
  stopListening();
  process.emit(signal, signal); // For signal-exit's hooks.
  if (signal !== "SIGHUP" || process.platform !== "win32") process.kill(process.pid, signal);
  // Reached where the signal cannot be sent, or cannot kill, as for process 1 in a container.
  process.exit(128 + signalNumber(signal));
}
