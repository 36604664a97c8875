/**
 * The sleeps of `node:timers/promises`. No sleep is a repeat of another, so a cleanup may sleep until the grace ends.
 *
 * A loop in the background belongs to whichever scope happened to start it, and one error would end it for all. So a
 * sleep with `ref: false` is left alone, and so is a package's, unless the scope's main line is seen to wait for it.
 */
// eslint-disable-next-line @typescript-eslint/no-restricted-imports -- only its types
import type * as Timers from "node:timers/promises";
import { setImmediate } from "../../base/real-timers.ts";
import { isMainLine, traceWait } from "../../core/cancellation/main-line.ts";
import { inheritedScope } from "../../core/current.ts";
import { Call } from "../base/call.ts";
import type { BuiltIn } from "../base/instrumentation.ts";
import { inScope } from "../base/scopes.ts";
import { patchExports } from "./built-in-exports.ts";
import { callingFiles } from "./callers.ts";

interface Options {
  signal?: AbortSignal;
  ref?: boolean;
}

/** Also false for options that Node will reject. */
function mayStop(options: unknown): options is Options | undefined {
  if (!inScope()) return false;
  if (options === undefined) return true;
  if (typeof options !== "object" || options === null || Array.isArray(options)) return false;
  const { signal, ref = true } = options as Options;
  return ref === true && (signal === undefined || (signal instanceof AbortSignal && !signal.aborted));
}

/** The first frame below `method` is the wrapper that `Patches` has made. */
function isCalledByPackage(method: (...args: never[]) => unknown): boolean {
  return /[\\/]node_modules[\\/]/.test(callingFiles(method, 2)[1] ?? "");
}

/** One wait. `start` begins it, and aborting `controller` ends it. */
function stoppable<T>(
  start: () => Promise<T>,
  controller: AbortController,
  callers: AbortSignal | undefined,
  byPackage: boolean,
): Promise<T> {
  const forward = (): void => controller.abort(callers!.reason);
  if (callers?.aborted === true) forward();
  const call = Call.begin("the sleep");
  const scope = inheritedScope()?.nearestOpen();
  return new Promise((resolve, reject) => {
    const started = start();
    let isOver = false;
    const end = (): void => {
      isOver = true;
      call?.end();
      callers?.removeEventListener("abort", forward);
    };
    callers?.addEventListener("abort", forward);
    started.then(
      (value) => isOver || (end(), resolve(value)),
      (error) => isOver || (end(), reject(error)),
    );
    if (call === undefined) return;

    const abort = (): void => (end(), controller.abort());
    const unlessBackground = (act: () => void): void => {
      const open = scope!.nearestOpen();
      if (!byPackage) act();
      else if (open) traceWait(open, resolve, (trace) => void (!isOver && isMainLine(trace, open) && act()));
    };
    call.watch(() => unlessBackground(() => (abort(), reject(call.fail()))));
    if (scope!.cancelling() === 0) return;
    unlessBackground(() => {
      const refusal = call.refusal();
      if (refusal === undefined) return;
      abort();
      setImmediate(reject, refusal);
    });
  });
}

function sleep<T>(
  start: (options: Options) => Promise<T>,
  options: Options | undefined,
  byPackage: boolean,
): Promise<T> {
  const controller = new AbortController();
  return stoppable(() => start({ signal: controller.signal }), controller, options?.signal, byPackage);
}

export const timers: BuiltIn = (patches) =>
  patchExports<typeof Timers>("node:timers/promises", patches, (exports) => {
    patches.wrap(exports, "setTimeout", (original) => {
      return function setTimeout<T>(...args: [delay?: number, value?: T, options?: unknown]) {
        const [delay, value, options] = args;
        if (!mayStop(options)) return original(...(args as [number, T]));
        return sleep((used) => original(delay, value, used), options, isCalledByPackage(setTimeout));
      };
    });

    patches.wrap(Object.getPrototypeOf(exports.scheduler) as typeof Timers.scheduler, "wait", (original) => {
      return function wait(this: unknown, ...args) {
        const [delay, options] = args;
        if (this !== exports.scheduler || !mayStop(options)) return original.apply(this, args);
        return sleep((used) => original.call(this, delay, used), options, isCalledByPackage(wait));
      };
    });

    patches.wrap(exports, "setInterval", (original) => {
      return function setInterval<T>(...args: [delay?: number, value?: T, options?: unknown]) {
        const [delay, value, options] = args;
        if (!mayStop(options)) return original(...(args as [number, T]));
        const controller = new AbortController();
        const byPackage = isCalledByPackage(setInterval);
        const ticks = original<T>(delay, value, { signal: controller.signal });
        const next = ticks.next.bind(ticks);
        const callers = options?.signal;
        // Between ticks too, the caller's signal must clear the timer.
        const forward = (): void => controller.abort(callers!.reason);
        const finish = ticks.return!.bind(ticks);
        const release = (): void => callers?.removeEventListener("abort", forward);
        callers?.addEventListener("abort", forward, { once: true });
        controller.signal.addEventListener("abort", release);
        ticks.return = (...last) => (release(), finish(...last));
        ticks.next = () => stoppable(next, controller, undefined, byPackage);
        return ticks;
      };
    });
  });
