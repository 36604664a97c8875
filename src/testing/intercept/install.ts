import { syncBuiltinESMExports } from "node:module";
import { outsideScopes } from "../../core/current.ts";
import { hookCalendars } from "./calendars.ts";
import { hookClocks } from "./clocks.ts";
import { hookHttp } from "./http.ts";
import { hookNames } from "./names.ts";
import { requireInternals } from "./node-internals.ts";
import { type Original, patch } from "./patch.ts";
import { hookSockets } from "./sockets.ts";
import { hookUndici } from "./undici.ts";
import type { World } from "./world.ts";

/** The engine compiles on threads of its own, which no hook shows. */
function holdClock(world: World, original: Original, ...args: unknown[]): unknown {
  const { loop } = world.fabric;
  const compiled = original(...args) as Promise<unknown>;
  loop.outsideJobBegan();
  return compiled.finally(() => loop.outsideJobEnded());
}

let installed = false;

/** Call it before each simulation that intercepts. The hooks stay, and pass other code's calls straight through. */
export function installHooks(): Promise<void> {
  if (!installed) requireInternals();
  hookClocks();
  hookCalendars();
  if (!installed) {
    hookSockets();
    hookNames();
    hookHttp();
    const engine = Reflect.get(globalThis, "WebAssembly") as object | undefined;
    if (engine !== undefined) for (const name of ["compile", "instantiate"]) patch(engine, name, holdClock);
    syncBuiltinESMExports();
    installed = true;
  }
  return outsideScopes(hookUndici);
}
