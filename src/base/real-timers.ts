/**
 * Node's ways of calling back later, out of reach of fake timers. A call that went to a fake would be held until the
 * test moved its clock, or dropped with that clock, and the loop would wait for it for good. So each is taken once.
 */
// eslint-disable-next-line @typescript-eslint/no-restricted-imports -- this is the one place
import timers from "node:timers";
import { nodeGlobal } from "./realm.ts";
import { otherRuntime } from "./package-location.ts";

/** Fakes may be in place already. Those of Jest, vitest and sinon keep the original on their clock. zone.js keeps it beside its own. */
function real<Owner, Name extends keyof Owner & string>(owner: Owner, name: Name): Owner[Name] {
  const found = (Reflect.get(owner as object, `__zone_symbol__${name}`) ?? owner[name]) as {
    clock?: Record<string, unknown>;
  };
  return (found.clock?.[`_${name}`] ?? found) as Owner[Name];
}

export const setTimeout = real(timers, "setTimeout");
export const clearTimeout = real(timers, "clearTimeout");
export const setInterval = real(timers, "setInterval");
export const clearInterval = real(timers, "clearInterval");
export const setImmediate = real(timers, "setImmediate");
export const queueMicrotask = real(nodeGlobal, "queueMicrotask");
export const nextTick: <Args extends unknown[]>(callback: (...args: Args) => unknown, ...args: Args) => void = real(
  nodeGlobal.process,
  "nextTick",
);
export const hrtime = real(nodeGlobal.process, "hrtime");

// Bun runs the first tick of a process ahead of microtasks that are still queued.
if (otherRuntime === "Bun") nextTick(() => {});

export function delay(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
