/** The public loop, as the layers below `runtime/` see it. */
import type { Duration } from "../../base/duration.ts";
import { show } from "../../base/errors.ts";
import type { Handle, TimerHandle } from "../handle.ts";
import type { ExceptionContext } from "../reports/exception-context.ts";
import type { Task, TaskOptions } from "../task.ts";
import type { Work } from "../work.ts";
import type { LoopCore } from "./loop-core.ts";

/** @internal A symbol, so that no field of a subclass can take its place. */
export const CORE: unique symbol = Symbol.for("asyncio-ts.core");

/** The public members that the library itself uses. It goes through the facade, since a program may replace them. */
export interface LoopFacade {
  /** @internal */
  readonly [CORE]: LoopCore;
  readonly slowCallbackDuration: number;
  time(): number;
  isRunning(): boolean;
  callSoon<Args extends unknown[]>(callback: (...args: Args) => unknown, ...args: Args): Handle;
  callLater<Args extends unknown[]>(delay: Duration, callback: (...args: Args) => unknown, ...args: Args): TimerHandle;
  callAt<Args extends unknown[]>(when: number, callback: (...args: Args) => unknown, ...args: Args): TimerHandle;
  createTask<T>(work: Work<T>, options?: TaskOptions | null): Task<T>;
  callExceptionHandler(context: ExceptionContext): void;
  defaultExceptionHandler(context: ExceptionContext): void;
  setDebug(enabled: boolean): void;
  getDebug(): boolean;
}

/** `runtime/` declares its class here as `loop`. So `getLoop()` has the whole type, and no import goes up for it. */
// eslint-disable-next-line @typescript-eslint/no-empty-object-type
export interface DeclaredAbove {}

/** For signatures that take a loop from the program, or give it one. */
export type EventLoop = DeclaredAbove extends { loop: infer Loop } ? Loop : LoopFacade;

export function coreOf(loop: LoopFacade): LoopCore {
  const core = loop[CORE] as LoopCore | undefined;
  if (core !== undefined) return core;
  throw new TypeError(`loop must be an EventLoop, such as getRunningLoop() gives, not ${show(loop)}`);
}
