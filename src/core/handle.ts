import { CallSite, creationSites } from "./reports/call-site.ts";
import { type Context, copyContext } from "./context.ts";
import { isGenerator } from "./coroutine.ts";
import { captureAsyncContext, enterScope, type AsyncContext } from "./current.ts";
import { escapeControls, requireFunction } from "../base/errors.ts";
import { isNativePromise } from "../base/realm.ts";
import { Scope } from "./scope.ts";
import { warnNeverStarted } from "./reports/unstarted.ts";
import type { LoopCore } from "./loop/loop-core.ts";

export type Callback = (...args: never[]) => unknown;

/** A scheduled callback. */
export class Handle {
  /** @internal */
  readonly loop: LoopCore;
  /** @internal */
  callback: Callback | undefined;
  #args: readonly unknown[] | undefined;
  #asyncContext: AsyncContext | undefined;
  readonly #context: Context;

  /** @internal */
  constructor(loop: LoopCore, callback: Callback, args: readonly unknown[], context?: Context) {
    requireFunction(callback, "a callback");
    this.loop = loop;
    this.callback = callback;
    this.#args = args;
    this.#context = context ?? copyContext();
    this.#asyncContext = captureAsyncContext();
    if (loop.debugger !== undefined) creationSites.set(this, new CallSite());
  }

  /** Keeps the callback from running. Does nothing if it has run. */
  cancel(): void {
    this.callback = this.#args = this.#asyncContext = undefined;
  }

  /** Whether `cancel()` has been called. */
  cancelled(): boolean {
    return this.callback === undefined;
  }

  /** The context that the callback runs in. */
  getContext(): Context {
    return this.#context;
  }

  /** Names the callback, for logs. */
  toString(): string {
    return `callback ${escapeControls(this.callback?.name || "(anonymous)")}`;
  }

  /** @internal */
  run(): void {
    this.#asyncContext?.runInAsyncScope(this.#call, this);
  }

  #call(): void {
    enterScope(new Scope(this.loop, undefined, this.#context));
    try {
      const result = this.callback!(...(this.#args as never[]));
      if (isNativePromise(result)) result.catch((error: unknown) => this.#report(error));
      else if (isGenerator(result)) warnNeverStarted(`A generator was made by the ${this.toString()}`);
    } catch (error) {
      this.#report(error);
    }
  }

  #report(exception: unknown): void {
    this.loop.facade.callExceptionHandler({ message: `Exception in ${this.toString()}`, exception, handle: this });
  }
}

/** A callback scheduled for a time. */
export class TimerHandle extends Handle {
  /** @internal */
  readonly deadline: number;
  /** @internal */
  serial = 0;
  /** @internal */
  heapIndex = -1;

  /** @internal */
  constructor(loop: LoopCore, deadline: number, callback: Callback, args: readonly unknown[]) {
    super(loop, callback, args);
    this.deadline = deadline;
  }

  /** The deadline, on the clock of `loop.time()`. */
  when(): number {
    return this.deadline;
  }

  override cancel(): void {
    super.cancel();
    this.loop.scheduler.removeTimer(this);
  }
}
