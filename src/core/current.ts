/** Where the running code is: its scope, and through that its task, context and loop. */
import { AsyncLocalStorage, AsyncResource } from "node:async_hooks";
import { RuntimeError } from "../base/errors.ts";
import type { Scope } from "./scope.ts";
import { coreOf, type EventLoop, type LoopFacade } from "./loop/loop-facade.ts";
import type { LoopCore } from "./loop/loop-core.ts";

const storage = new AsyncLocalStorage<Scope | undefined>();
let makeAmbientScope: () => Scope;
let ambientScope: Scope | undefined;

/** The ambient loop is built by a higher layer, on first use. */
export function provideAmbientScope(make: () => Scope): void {
  makeAmbientScope = make;
}

/** The scope that the running code inherited, if any. Its loop may have closed since. */
export function inheritedScope(): Scope | undefined {
  return storage.getStore();
}

export function currentScope(): Scope {
  const scope = storage.getStore();
  if (scope !== undefined && !scope.loop.closed) return scope;
  ambientScope ??= makeAmbientScope();
  return scope === undefined ? ambientScope : ambientScope.withContext(scope.context);
}

/** The core of the loop that the program gave as an option, or else of the current one. */
export function loopOrCurrent(given: LoopFacade | null | undefined): LoopCore {
  return given == null ? currentScope().loop : coreOf(given);
}

/** Makes `scope` current until the running code leaves its async context. */
export function enterScope(scope: Scope): void {
  storage.enterWith(scope);
}

export function callInScope<T>(scope: Scope, callback: () => T): T {
  return storage.run(scope, callback);
}

/** As `callInScope`, but `scope` may be `undefined`, and it costs less if `scope` is current already. */
export function withScope<T>(scope: Scope | undefined, callback: () => T): T {
  return storage.getStore() === scope ? callback() : storage.run(scope, callback);
}

/** For long-lived Node handles, which would otherwise keep the task that happened to create them alive. */
export function outsideScopes<T>(callback: () => T): T {
  return withScope(undefined, callback);
}

/** The value of every `AsyncLocalStorage`, ours and other people's, at one moment. */
export type AsyncContext = InstanceType<typeof AsyncResource>;

export function captureAsyncContext(): AsyncContext {
  return new AsyncResource("asyncio-ts");
}

/** The current async context, but with `scope`. */
export function asyncContextWith(scope: Scope): AsyncContext {
  return storage.run(scope, captureAsyncContext);
}

/** The loop of the running task or callback; outside those, the thread's ambient loop, which is always running. */
export function getEventLoop(): EventLoop {
  return currentScope().loop.publicLoop;
}

/** The loop of the running task or callback. Throws `RuntimeError` outside those. */
export function getRunningLoop(): EventLoop {
  const scope = storage.getStore();
  if (scope !== undefined && scope.loop.facade.isRunning()) return scope.loop.publicLoop;
  throw new RuntimeError("no running event loop: call this inside run() or a task, or use getEventLoop()");
}
