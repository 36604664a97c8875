import { requireFunction } from "../../base/errors.ts";
import { isNativePromise } from "../../base/realm.ts";
import { copyContext } from "../context.ts";
import { callInScope } from "../current.ts";
import type { DeferredReport } from "../reports/deferred-report.ts";
import { type ExceptionContext, withTracebacks } from "../reports/exception-context.ts";
import { Scope } from "../scope.ts";
import type { LoopCore } from "./loop-core.ts";
import type { EventLoop } from "./loop-facade.ts";

/** For `loop.setExceptionHandler`: gets the errors that have no caller to catch them, and other reports. */
export type ExceptionHandler = (loop: EventLoop, context: ExceptionContext) => unknown;

/** A loop's exception handler, and the reports that may yet go to it. */
export class Reporter {
  readonly #loop: LoopCore;
  readonly #deferred = new Set<DeferredReport>();
  #handler: ExceptionHandler | undefined;

  constructor(loop: LoopCore) {
    this.#loop = loop;
  }

  get handler(): ExceptionHandler | undefined {
    return this.#handler;
  }

  get deferred(): Iterable<DeferredReport> {
    return this.#deferred;
  }

  setHandler(handler: ExceptionHandler | undefined): void {
    if (handler !== undefined) requireFunction(handler, "an exception handler");
    this.#handler = handler;
  }

  defer(report: DeferredReport): void {
    this.#deferred.add(report);
    if (this.#loop.closed) this.#loop.tidyUpAtExit();
  }

  /** False if it was no longer deferred. */
  withdraw(report: DeferredReport): boolean {
    return this.#deferred.delete(report);
  }

  /** Only for the public loop. Everything else calls `facade.callExceptionHandler`. */
  report(context: ExceptionContext): void {
    const handler = this.#handler;
    context = withTracebacks(context, this.#loop.debugger?.runningHandle);
    if (handler === undefined) return this.#reportByDefault(context);
    const handlerFailed = (exception: unknown): void => {
      this.#reportByDefault(context);
      this.#reportByDefault({ message: "Exception in the exception handler, while it handled the above", exception });
    };
    try {
      const variables = (context.task ?? context.handle)?.getContext() ?? copyContext();
      const scope = new Scope(this.#loop, undefined, variables);
      const result = callInScope(scope, () => handler(this.#loop.publicLoop, context));
      if (isNativePromise(result)) result.catch(handlerFailed);
    } catch (exception) {
      handlerFailed(exception);
    }
  }

  #reportByDefault(context: ExceptionContext): void {
    try {
      this.#loop.facade.defaultExceptionHandler(context);
    } catch {
      console.error("asyncio-ts: %s (its details could not be printed)", context.message);
    }
  }
}
