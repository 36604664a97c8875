/**
 * undici's `deduplicate` interceptor gives one request to several callers, and fails it for all if the first aborts.
 * So a caller that is cancelled only leaves, and the request runs on.
 */
import type { Patches } from "../../base/patches.ts";
import { type DispatchOptions, type Handler, isStop } from "../../node/dispatch.ts";

type Send = (options: DispatchOptions, handler: Handler) => unknown;
type Interceptor = (next: Send) => Send;
type Callback = (...args: unknown[]) => unknown;

export interface Interceptors {
  deduplicate?(options?: { methods?: unknown[] }): Interceptor;
}

interface Controller {
  abort(reason: unknown): void;
  resume(): void;
}

/** A handler aborts through the controller that it is given at the start. */
function leavingQuietly(handler: Handler): Handler {
  let hasLeft = false;
  const guard = (controller: Controller): Controller => {
    const abort = (reason: unknown): void => {
      hasLeft ||= isStop(reason);
      if (hasLeft) controller.resume();
      else controller.abort(reason);
    };
    return new Proxy(controller, {
      get(_, name): unknown {
        const member: unknown = name === "abort" ? abort : Reflect.get(controller, name);
        return typeof member === "function" ? member.bind(controller) : member;
      },
    });
  };
  const onRequestStart: Callback = (controller, ...rest) =>
    (handler.onRequestStart as Callback | undefined)?.call(handler, guard(controller as Controller), ...rest);
  return new Proxy(handler, {
    get(_, name): unknown {
      const member = name === "onRequestStart" ? onRequestStart : handler[name];
      return typeof member === "function" ? member.bind(handler) : member;
    },
  });
}

export function patchDeduplicate(interceptors: Interceptors | undefined, patches: Patches): void {
  if (interceptors?.deduplicate === undefined) return;
  patches.wrap(interceptors, "deduplicate", (deduplicate) => (settings) => {
    const interceptor = deduplicate!(settings);
    const methods = settings?.methods ?? ["GET"];
    const guarded: Interceptor = (next) => {
      const send = interceptor(next);
      return (options, handler) => send(options, methods.includes(options.method) ? leavingQuietly(handler) : handler);
    };
    // undici marks its interceptors, to check their order.
    return Object.assign(guarded, interceptor);
  });
}
