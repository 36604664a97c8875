/** A call belongs to its caller's scope. What the package does below it belongs to none. */
import { inheritedScope, withScope } from "../../core/current.ts";
import { Scope } from "../../core/scope.ts";

/** Runs a package's own work. In a simulation, which knows its code by the loop, it stays on the loop of `from`. */
export function outsideScopes<T>(callback: () => T, from: Scope | undefined = inheritedScope()): T {
  const simulated = from?.loop.observer !== undefined;
  return withScope(simulated ? new Scope(from.loop, undefined, from.values()) : undefined, callback);
}

/** Whether the running code has a scope that a socket or timer would inherit, even one that cannot be cancelled. */
export function inScope(): boolean {
  return inheritedScope() !== undefined;
}

/** Makes `callback` run in the scope that is current now, or in none. Other people's async context is left alone. */
export function inCallersScope<This, Args extends unknown[], Result>(
  callback: (this: This, ...args: Args) => Result,
): (this: This, ...args: Args) => Result {
  const scope = inheritedScope();
  return function (...args) {
    return withScope(scope, () => callback.apply(this, args));
  };
}
