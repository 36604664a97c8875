/** SIGINT and SIGTERM under `run()`. Runs can overlap and there is one process, so they share this state. */
import { tidyUpLoops } from "../core/base-loop.ts";
import { realTime } from "../core/clock.ts";
import { hasLoopHandler, type SignalName, signalNumber } from "../io/signals.ts";

const SIGNALS = ["SIGINT", "SIGTERM"] as const;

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
  readonly interrupt: () => void;

  constructor(interrupt: () => void) {
    this.interrupt = interrupt;
    if (watches.size === 0) for (const signal of SIGNALS) process.prependListener(signal, onSignal);
    watches.add(this);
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
  for (const signal of SIGNALS) process.off(signal, onSignal);
}

function onSignal(signal: SignalName): void {
  if (hasLoopHandler(signal)) return;
  const handled = programHandles(signal); // Asked now, before a listener added with `once` removes itself.
  if (firstSignalAt !== undefined) {
    if (realTime() - firstSignalAt < ECHO_WINDOW && signalsMayEcho()) return;
    if (!handled) dieOf(signal);
  }
  firstSignalAt ??= realTime();
  for (const watch of watches) {
    watch.signal = signal;
    watch.fatal = !handled;
    watch.interrupt();
  }
}

/** One Ctrl-C reaches a whole process group, and npm and its kin then forward their own copy to their child. */
function signalsMayEcho(): boolean {
  if (process.getBuiltinModule("node:tty").isatty(0)) return true;
  try {
    const parent = process.getBuiltinModule("node:fs").readFileSync(`/proc/${process.ppid}/comm`, "latin1");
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
  return process.listeners(signal).filter((listener) => listener !== onSignal).length > passive;
}

function dieOf(signal: SignalName): never {
  tidyUpLoops();
  stopListening();
  process.emit(signal, signal); // For signal-exit's hooks.
  process.kill(process.pid, signal);
  // Reached where the signal cannot kill, as for process 1 in a container.
  process.exit(128 + signalNumber(signal));
}
