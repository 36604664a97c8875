import { show } from "../../base/errors.ts";
import { isError } from "../../base/realm.ts";

/** A future, as far as a signal needs it. */
interface Follower {
  cancel(message: string): boolean;
  watch(watcher: { wake(): void }): void;
}

/** One listener a signal, however many tasks follow it: adding and removing listeners takes linear time. */
const followers = new WeakMap<AbortSignal, Set<Follower>>();

function cancelFollowers(this: AbortSignal): void {
  for (const future of followers.get(this) ?? []) future.cancel(reasonOf(this));
}

function reasonOf(signal: AbortSignal): string {
  const reason: unknown = signal.reason;
  return isError(reason) ? reason.message : typeof reason === "string" ? reason : show(reason);
}

/** Cancels `future` when `signal` aborts. Nothing stays on the signal once its futures are done. */
export function cancelOnAbort(signal: AbortSignal, future: Follower): void {
  if (typeof signal.addEventListener !== "function") {
    throw new TypeError(`signal must be an AbortSignal, such as controller.signal, not ${show(signal)}`);
  }
  if (signal.aborted) return void future.cancel(reasonOf(signal));
  const futures = followers.get(signal) ?? new Set();
  if (futures.size === 0) {
    followers.set(signal, futures);
    signal.addEventListener("abort", cancelFollowers, { once: true });
  }
  futures.add(future);
  future.watch({
    wake() {
      futures.delete(future);
      if (futures.size === 0) signal.removeEventListener("abort", cancelFollowers);
    },
  });
}
