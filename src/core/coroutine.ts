import { Awaitable, YieldOnce } from "./awaitable.ts";
import { guessing, noticeCall } from "./cancellation/guesses.ts";
import { debugging, noteWaitSite } from "./reports/call-site.ts";
import { captureAsyncContext, currentScope, enterScope, inheritedScope } from "./current.ts";
import { requireFunction, RuntimeError, show } from "../base/errors.ts";
import {
  type Blocker,
  type Polled,
  refusal,
  runningStrand,
  type Steps,
  type Strand,
  type Suspension,
} from "./strand.ts";
import { expectStart, noteUnstarted, type Unstarted } from "./reports/unstarted.ts";
import { ContextSwitch } from "./context-switch.ts";

/**
 * A waiting call that does nothing until it is awaited, or made a task. It runs once.
 *
 * Its body sees the `AsyncLocalStorage` values of the place where the call was written.
 *
 * It is not `instanceof Promise`, because it starts when `then` is called. Code that calls `then` on each promise that
 * passes through it, as vitest's `vi.fn` does, would use it up.
 */
export abstract class Coroutine<T> extends Awaitable<T> {
  /** @internal Only declared: V8 inlines no constructor of a subclass whose parent initialises fields. */
  declare private used: boolean;

  /** @internal */
  constructor() {
    super();
    this.used = false;
    if (debugging.loops > 0) currentScope().loop.debugger?.coroutineMade(this);
    if (guessing()) noticeCall();
  }

  /** @internal Gives the error to throw if the coroutine has been used before. */
  claim(): RuntimeError | undefined {
    if (this.used) return new RuntimeError("a Coroutine runs once: to wait for it twice, pass it to createTask()");
    this.used = true;
    if (debugging.loops > 0) this.close();
    return undefined;
  }

  /** Discards a coroutine that will not be awaited, so that it is not reported. */
  close(): void {
    this.used = true;
    if (debugging.loops > 0) currentScope().loop.debugger?.coroutineUsed(this);
  }

  override get [Symbol.toStringTag](): string {
    return "Coroutine";
  }
}

/** A coroutine written as a state machine. It needs no generator and no async context, so hot paths use it. */
export abstract class Wait<T> extends Coroutine<T> {
  /** @internal */
  abstract poll(strand: Strand): Polled<T>;
  /** @internal */
  abstract describe(): string;

  /** @internal */
  interrupt(strand: Strand): boolean {
    strand.wakeCancelled();
    return true;
  }

  /** @internal */
  abandon(): void {}

  /** @internal */
  refusable(): boolean {
    return true;
  }

  /** @internal */
  startOn(strand: Strand): void {
    const reused = this.claim();
    if (reused === undefined) strand.wait(this satisfies Blocker<T>);
    else strand.reject(reused);
  }

  [Symbol.iterator](): Iterator<Suspension, T, unknown> {
    const reused = this.claim();
    if (reused !== undefined) throw reused;
    if (debugging.loops > 0) noteWaitSite(this);
    return new YieldOnce(this);
  }
}

function* refused<T>(): Steps<T> {
  return (yield* refusal()) as never;
}

/** A library call that is written as a generator. */
class GeneratorCoroutine<T> extends Coroutine<T> {
  readonly #steps: Steps<T>;
  /** Whether it is left unstarted, with no effect at all, if a cancellation is already pending. */
  readonly #refusable: boolean;

  constructor(steps: Steps<T>, refusable: boolean) {
    super();
    this.#steps = steps;
    this.#refusable = refusable;
  }

  startOn(strand: Strand): void {
    if (claimFor(strand, this)) strand.drive(this.#refusable && strand.mustRefuse ? refused() : this.#steps);
  }

  [Symbol.iterator](): Iterator<Suspension, T, unknown> {
    const reused = this.claim();
    if (reused !== undefined) throw reused;
    return this.#refusable && runningStrand()?.mustRefuse === true ? refused<T>() : this.#steps;
  }
}

/** Rejects the strand, and gives false, if the coroutine has been used before. */
function claimFor(strand: Strand, coroutine: Coroutine<unknown>): boolean {
  const reused = coroutine.claim();
  if (reused !== undefined) strand.reject(reused);
  else if (debugging.loops > 0) strand.scope.loop.debugger?.strandStarted(strand, coroutine);
  return reused === undefined;
}

function driveHere(strand: Strand, steps: Steps<unknown>): void {
  if (inheritedScope() !== strand.scope) enterScope(strand.scope);
  strand.drive(steps);
}

/** Runs users' code, which sees other people's `AsyncLocalStorage` as it was where the call was written. */
class BodyCoroutine<T> extends Coroutine<T> implements Unstarted {
  readonly caller: string;
  startExpected = false;
  readonly #steps: Steps<T>;
  readonly #asyncContext = captureAsyncContext();

  constructor(steps: Steps<T>, caller: string) {
    super();
    this.#steps = steps;
    this.caller = caller;
    noteUnstarted(this);
  }

  override close(): void {
    super.close();
    expectStart(this);
  }

  startOn(strand: Strand): void {
    expectStart(this);
    if (claimFor(strand, this)) this.#asyncContext.runInAsyncScope(driveHere, undefined, strand, this.#steps);
  }

  [Symbol.iterator](): Iterator<Suspension, T, unknown> {
    const reused = this.claim();
    if (reused !== undefined) throw reused;
    expectStart(this);
    return new ContextSwitch(captureAsyncContext(), this.#asyncContext, this.#steps);
  }
}

export function fromSteps<T>(steps: Steps<T>): Coroutine<T> {
  return new GeneratorCoroutine(steps, true);
}

// For a call that releases something when it is cancelled, and so must begin even if the cancellation came first.
export function alwaysStarted<T>(steps: Steps<T>): Coroutine<T> {
  return new GeneratorCoroutine(steps, false);
}

// For a call that runs users' code. It is always started too.
export function withBody<T>(caller: string, steps: Steps<T>): Coroutine<T> {
  return new BodyCoroutine(steps, caller);
}

export function isGenerator(value: unknown): value is Steps<unknown> {
  return (value as Partial<Record<symbol, unknown>> | undefined)?.[Symbol.toStringTag] === "Generator";
}

const coroutineFunctions = new WeakSet<object>();

/** Turns a generator function into one that returns a Coroutine, which callers can `await` or `yield*`. */
export function coroutine<This, Args extends unknown[], T>(
  body: (this: This, ...args: Args) => Steps<T>,
): (this: This, ...args: Args) => Coroutine<T> {
  requireFunction(body, "the argument of coroutine()");
  const caller = body.name || "coroutine";
  function start(this: This, ...args: Args): Coroutine<T> {
    const steps = body.apply(this, args);
    if (isGenerator(steps)) return withBody(caller, steps);
    throw new TypeError(`coroutine() takes a generator function (function*), but this one returned ${show(steps)}`);
  }
  coroutineFunctions.add(start);
  return Object.defineProperty(start, "name", { value: body.name });
}

/** Whether `value` is a Coroutine or a generator object. */
export function isCoroutine(value: unknown): value is Coroutine<unknown> | Steps<unknown> {
  return value instanceof Coroutine || isGenerator(value);
}

/** Whether `value` is an async function, a generator function, or what `coroutine()` returned. */
export function isCoroutineFunction(value: unknown): boolean {
  if (typeof value !== "function") return false;
  const kind: unknown = Reflect.get(value, Symbol.toStringTag);
  return kind === "AsyncFunction" || kind === "GeneratorFunction" || coroutineFunctions.has(value);
}
