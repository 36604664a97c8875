/** The two ways into a wait, `await` and `yield*`, shared by Coroutines and Futures. */
import { executionAsyncId } from "node:async_hooks";
import { EnginePromise, react, settled } from "../base/engine-promise.ts";
import { CallSite, debugging, noteWaitSite } from "./reports/call-site.ts";
import type { Cancellation } from "./cancellation/cancellation.ts";
import { guessing, sparesWait } from "./cancellation/guesses.ts";
import { otherCopies, warnOfOtherCopies } from "./reports/copies.ts";
import { captureAsyncContext, currentScope, inheritedScope } from "./current.ts";
import { Scope } from "./scope.ts";
import { Strand, type Suspension } from "./strand.ts";

/*
 * `await x` reads `x.then` at once and calls it in a microtask of its own. That call needs no promise in return, and
 * no user code is on the stack, so the paused turn can go on inside it. A call of `x.then(...)` by a user needs the
 * opposite. The two differ only in that a user's call is in the same microtask as the read. So `then` is a getter that
 * notes the microtask: by its async id where promise hooks give one, and otherwise by queueing a marker, which runs
 * just before the engine's call. A `then` that was saved for later needs its receiver back, so it is known by the use
 * of its `call`, `apply` or `bind`.
 */
let marker = -1;
let microtaskOfLastRead = 0;
/** Reads of `then` with no call yet: the other waits of a `Promise.all`, which must begin before the turn goes on. */
let callsExpected = 0;
let forgetting = false;
/** All reads of `then`. It wraps around, so as to stay a small integer. */
let reads = 0;
const READS_MASK = 0xfffffff;

/** A number that changes whenever code begins to `await` a library call. */
export function libraryAwaits(): number {
  return reads;
}

function advanceMarker(): void {
  marker = marker === -0x3fffffff ? -1 : marker - 1;
}

type Reaction = (outcome: unknown) => void;

/** Waits that are about to begin, and are taken for cleanup: the pending cancellation must not interrupt them. */
const spared = new WeakMap<object, Cancellation>();
/** Saves other waits a lookup in `spared`. It stays too high if code reads `then` and never calls it. */
let sparedCount = 0;

function spareIfCleanup(awaitable: object): void {
  const cancellation = inheritedScope()?.nearestOpen()?.cancellation;
  if (cancellation === undefined || !sparesWait(cancellation)) return;
  if (!spared.has(awaitable)) sparedCount++;
  spared.set(awaitable, cancellation);
}

/** What the body of a spared call runs in, so that its waits are spared too. */
class CleanupScope extends Scope {
  readonly spares: Cancellation;

  constructor(scope: Scope, spares: Cancellation) {
    super(scope.loop, scope.task, scope.context);
    this.holder = scope.nearestOpen();
    this.spares = spares;
  }
}

function strandFor(awaitable: object, scope: Scope, resolve: Reaction, reject: Reaction): Strand {
  const cancellation = sparedCount > 0 ? spared.get(awaitable) : undefined;
  if (cancellation !== undefined) {
    spared.delete(awaitable);
    sparedCount--;
    scope = new CleanupScope(scope, cancellation);
  }
  const strand = new Strand(scope, resolve, reject);
  if (!scope.open && scope instanceof CleanupScope) strand.carry(scope.spares);
  if (otherCopies.length > 0) warnOfOtherCopies();
  return strand;
}

function then(this: Awaitable<unknown>, resolve: Reaction, reject: Reaction): unknown {
  if ((executionAsyncId() || marker) === microtaskOfLastRead || resolve === undefined || reject === undefined) {
    return usersThen.call(this, resolve, reject);
  }
  if (callsExpected > 0) callsExpected--;
  const strand = strandFor(this, currentScope(), resolve, reject);
  this.startOn(strand);
  if (strand.parked) handBack(strand);
  return NO_PROMISE;
}

function usersThen(this: Awaitable<unknown>, onFulfilled?: Reaction, onRejected?: Reaction): Promise<unknown> {
  if (callsExpected > 0) callsExpected--;
  const scope = currentScope();
  return new EnginePromise((resolve, reject) => {
    captureAsyncContext().runInAsyncScope(() => this.startForCallbacks(strandFor(this, scope, resolve, reject)));
  }).then(onFulfilled, onRejected);
}

for (const name of ["call", "apply", "bind"] as const) {
  Object.defineProperty(then, name, { value: (Function.prototype[name] as () => unknown).bind(usersThen) });
}

function misused(): never {
  throw new TypeError("this `then` was read before an await and called after it: use then.call(), or bind it");
}

/** What the engine's call gives back, and ignores. Any other caller who gets it is told what to do instead. */
const NO_PROMISE = { then: misused, catch: misused, finally: misused };

/** Lets the paused turn go on. Call it when the async code of `strand` is at a library wait, and off the stack. */
export function handBack(strand: Strand): void {
  if (callsExpected === 0) strand.scope.loop.scheduler.handBack(strand.scope.owner);
  else if (!forgetting) forgetExpectedCalls();
}

/** Code that reads `then` only to see whether it exists never calls it. The engine's calls are all queued by now. */
function forgetExpectedCalls(): void {
  const readsBefore = reads;
  forgetting = true;
  void react(settled, () => {
    callsExpected = Math.min(callsExpected, (reads - readsBefore) & READS_MASK);
    forgetting = false;
  });
}

/** Sent into a waiting generator to get the call site of its wait. The generator stays suspended there. */
export class CallSiteQuery {
  site: CallSite | undefined;

  answer(site: CallSite): void {
    this.site = site;
  }
}

/** Yields its blocker to the strand, then returns what the strand sends. It is its own iterator result. */
export class YieldOnce<T> implements Iterator<Suspension, T, unknown> {
  done = false;
  value: unknown;
  #yielded = false;

  constructor(blocker: object | undefined) {
    this.value = blocker;
  }

  next(sent?: unknown): IteratorResult<Suspension, T> {
    if (this.#yielded) {
      if (sent instanceof CallSiteQuery) return (sent.answer(new CallSite()), this as IteratorResult<Suspension, T>);
      this.done = true;
      this.value = sent;
    }
    this.#yielded = true;
    return this as IteratorResult<Suspension, T>;
  }

  throw(error: unknown): never {
    throw error;
  }
}

/** Works with both `await` and `yield*`, and is assignable to `Promise<T>`. */
export abstract class Awaitable<T> implements Promise<T> {
  /** @internal */
  abstract startOn(strand: Strand): void;

  /** @internal As `startOn`, for a user's call of `then`. */
  startForCallbacks(strand: Strand): void {
    this.startOn(strand);
  }

  /** Lets a generator wait for it with `yield*`. */
  abstract [Symbol.iterator](): Iterator<Suspension, T, unknown>;

  /** As a promise's, and what `await` calls. The wait belongs to the calling task, and is cancelled with it. */
  get then(): Promise<T>["then"] {
    callsExpected++;
    reads = (reads + 1) & READS_MASK;
    microtaskOfLastRead = executionAsyncId();
    if (microtaskOfLastRead === 0) {
      microtaskOfLastRead = marker;
      void react(settled, advanceMarker);
    }
    if (debugging.loops > 0) noteWaitSite(this);
    if (guessing()) spareIfCleanup(this);
    return then as Promise<T>["then"];
  }

  /** As a promise's. */
  catch<R = never>(onRejected?: ((reason: unknown) => R | PromiseLike<R>) | null): Promise<T | R> {
    return this.then(undefined, onRejected);
  }

  /** As a promise's. */
  finally(onFinally?: (() => void) | null): Promise<T> {
    return this.then().finally(onFinally);
  }

  get [Symbol.toStringTag](): string {
    return this.constructor.name;
  }
}
