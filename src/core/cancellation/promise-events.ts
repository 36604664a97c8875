/**
 * What the engine tells of promises that are not ours. All reliance on V8's promise hooks, and on how Node prints a
 * promise, is in this file. Where there are no hooks no event comes, and each guess errs towards cancelling.
 */
import { inspect } from "node:util";
import v8 from "node:v8";
import { react, settled } from "../../base/engine-promise.ts";

export interface PromiseListener {
  /** `parent` is what it follows, if an `await` or a `then` made it. */
  init(promise: Promise<unknown>, parent: Promise<unknown> | undefined): void;
  /** It is about to be resolved or rejected. */
  settled(promise: Promise<unknown>): void;
  /** The `await` or `then` that made it is about to go on. */
  before(promise: Promise<unknown>): void;
}

let hooksWork: boolean | undefined;

export function hasPromiseEvents(): boolean {
  if (hooksWork !== undefined) return hooksWork;
  hooksWork = false;
  try {
    const stop = v8.promiseHooks.onInit(() => (hooksWork = true)) as () => void;
    void react(settled, () => {});
    stop();
  } catch {
    // Bun and Deno.
  }
  return hooksWork;
}

/** Every promise is slower until the returned function is called. The listener must not throw. */
export function listenToPromises(listener: PromiseListener): () => void {
  return hasPromiseEvents() ? (v8.promiseHooks.createHook(listener) as () => void) : () => {};
}

/** Deep enough for a cause of a cause. */
const DEPTH_OF_CAUSES = 3;

function print(promise: Promise<unknown>, depth: number): string {
  try {
    return inspect(promise, { depth, customInspect: depth > 0, colors: false, maxStringLength: 0, maxArrayLength: 0 });
  } catch {
    return ""; // Anything can be a promise's value, also an object whose getters throw.
  }
}

/**
 * Whether `promise` was rejected by a cancellation, or by an abort that gives no reason. It is printed, since a
 * reaction would count as handling the rejection.
 */
export function rejectionOf(promise: Promise<unknown>): "cancelled" | "aborted" | undefined {
  if (!/^[^{]*\{\s*<rejected>/.test(print(promise, 0))) return undefined;
  const text = print(promise, DEPTH_OF_CAUSES);
  if (/\bCancelledError\b/.test(text)) return "cancelled";
  return /\b(AbortError|CanceledError)\b/.test(text) ? "aborted" : undefined;
}
