/** Puts a hook in front of a function. Code outside a simulation goes straight through. */
import { currentWorld, type World } from "./world.ts";

export type Original = (...args: unknown[]) => unknown;

const hooks = new WeakSet<object>();

/**
 * `simulated` is called in place of `target[key]` by code of a simulation, even one that has ended. Calling this again
 * does nothing, unless something else, such as fake timers, has put another function there since.
 */
export function patch<This, Args extends unknown[]>(
  target: object,
  key: PropertyKey,
  simulated: (this: This, world: World, original: Original, ...args: Args) => unknown,
): void {
  const original = Reflect.get(target, key) as Original;
  if (hooks.has(original)) return;
  function hook(this: This, ...args: Args): unknown {
    const world = currentWorld();
    if (world === undefined) return original.apply(this, args);
    return simulated.call(this, world, original.bind(this), ...args);
  }
  for (const name of Reflect.ownKeys(original)) {
    if (name === "prototype" || name === "arguments" || name === "caller") continue;
    Object.defineProperty(hook, name, Object.getOwnPropertyDescriptor(original, name)!);
  }
  hooks.add(hook);
  Reflect.set(target, key, hook);
}
