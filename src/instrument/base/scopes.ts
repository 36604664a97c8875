/** A call belongs to its caller's scope. What the package does below it belongs to none. */
import { inheritedScope, outsideScopes, withScope } from "../../core/current.ts";

export { outsideScopes };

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
