/**
 * DataLoader runs a batch in the async context of its first caller. Here the batch keeps that context but not the scope,
 * so no deadline fails it or its cache entries. A caller that is cancelled only stops waiting.
 */
import { setImmediate } from "../../base/real-timers.ts";
import { detached } from "../../tasks/promises/bridge.ts";
import { Call } from "../base/call.ts";
import type { Instrumentation } from "../base/instrumentation.ts";
import type { Patches } from "../base/patches.ts";
import { inCallersScope, inScope } from "../base/scopes.ts";

interface Loader {
  /** Called once for each batch, with the function that runs it. */
  _batchScheduleFn(this: Loader, dispatch: () => void): unknown;
  load(this: Loader, key: unknown): Promise<unknown>;
  loadMany(this: Loader, keys: unknown): Promise<unknown>;
  prime(this: Loader, key: unknown, value: unknown): unknown;
}

interface LoaderClass {
  new (batch: () => unknown): Loader;
  prototype: Loader;
}

const METHODS = ["load", "loadMany", "prime", "clear", "clearAll"];

/** For each promise that a cancellation can reject, the loader's own. */
const sharedPromises = new WeakMap<object, Promise<unknown>>();

function unscoped<Result>(callback: () => Result): Result {
  return inScope() ? (detached(callback) as Result) : callback();
}

function waitFor(call: Call, load: () => Promise<unknown>): Promise<unknown> {
  const refusal = call.refusal();
  if (refusal !== undefined) return new Promise((_resolve, reject) => setImmediate(reject, refusal));
  const shared = load();
  const own = new Promise((resolve, reject) => {
    call.watch(inCallersScope(() => reject(call.fail())));
    shared.then(
      (value) => (call.end(), resolve(value)),
      (error) => (call.end(), reject(error)),
    );
  });
  sharedPromises.set(own, shared);
  return own;
}

function patch(exports: unknown, patches: Patches): void {
  const DataLoader = exports as LoaderClass;
  if (typeof new DataLoader(() => {})._batchScheduleFn !== "function") {
    throw new TypeError("a loader has no _batchScheduleFn");
  }
  const prepared = new WeakSet<Loader>();

  /** The program's own scheduler may wait in its caller's scope, or run the batch from yet another. */
  function prepare(loader: Loader): void {
    prepared.add(loader);
    // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on the loader
    const schedule = loader._batchScheduleFn;
    Reflect.set(loader, "_batchScheduleFn", function (this: Loader, dispatch: () => void) {
      if (!patches.active) return schedule.call(this, dispatch);
      unscoped(() => void schedule.call(this, () => unscoped(dispatch)));
    });
  }

  patches.wrap(
    DataLoader.prototype,
    "load",
    (load) =>
      function (...args) {
        if (!prepared.has(this)) prepare(this);
        const call = Call.begin("the wait for a DataLoader");
        return call === undefined ? load.apply(this, args) : waitFor(call, () => load.apply(this, args));
      },
  );
  // It would otherwise give the cancellation as the value of each key.
  patches.wrap(
    DataLoader.prototype,
    "loadMany",
    (loadMany) =>
      function (...args) {
        const call = Call.begin("the wait for a DataLoader");
        if (call === undefined) return loadMany.apply(this, args);
        return waitFor(call, () => unscoped(() => loadMany.apply(this, args)));
      },
  );
  patches.wrap(
    DataLoader.prototype,
    "prime",
    (prime) =>
      function (key, value) {
        return prime.call(this, key, sharedPromises.get(value as object) ?? value);
      },
  );
}

export const dataloader: Instrumentation = {
  name: "dataloader",
  versions: { from: "2.0.0", below: "3.0.0" },
  identify(exports) {
    const prototype = typeof exports === "function" ? (exports.prototype as object | undefined) : undefined;
    return prototype !== undefined && METHODS.every((name) => Object.hasOwn(prototype, name)) ? prototype : undefined;
  },
  patch,
};
