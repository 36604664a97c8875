import { Awaitable, YieldOnce } from "./awaitable.ts";
import { debugging, noteWaitSite } from "./call-site.ts";
import { currentScope } from "./current.ts";
import { requireFunction, RuntimeError, show } from "./errors.ts";
import type { Blocker, Polled, Steps, Strand, Suspension } from "./strand.ts";

/** A waiting call that does nothing until it is awaited, or made a task. It runs once. */
export abstract class Coroutine<T> extends Awaitable<T> {
  #used = false;

  /** @internal */
  constructor() {
    super();
    if (debugging.loops > 0) currentScope().loop.debugger?.coroutineMade(this);
  }

  /** @internal Gives the error to throw if the coroutine has been used before. */
  claim(): RuntimeError | undefined {
    if (this.#used) return new RuntimeError("a Coroutine runs once: to wait for it twice, pass it to createTask()");
    this.#used = true;
    if (debugging.loops > 0) this.close();
    return undefined;
  }

  /** Discards a coroutine that will not be awaited, so that debug mode does not report it. */
  close(): void {
    this.#used = true;
    if (debugging.loops > 0) currentScope().loop.debugger?.coroutineUsed(this);
  }

  override get [Symbol.toStringTag](): string {
    return "Coroutine";
  }
}

/** A coroutine written as a state machine. It needs no generator and no surroundings, so hot paths use it. */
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

class GeneratorCoroutine<T> extends Coroutine<T> {
  readonly #steps: Steps<T>;

  constructor(steps: Steps<T>) {
    super();
    this.#steps = steps;
  }

  startOn(strand: Strand): void {
    const reused = this.claim();
    if (reused !== undefined) return strand.reject(reused);
    if (debugging.loops > 0) strand.scope.loop.debugger?.strandStarted(strand, this);
    strand.drive(this.#steps);
  }

  [Symbol.iterator](): Iterator<Suspension, T, unknown> {
    const reused = this.claim();
    if (reused !== undefined) throw reused;
    return this.#steps;
  }
}

export function fromSteps<T>(steps: Steps<T>): Coroutine<T> {
  return new GeneratorCoroutine(steps);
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
  function start(this: This, ...args: Args): Coroutine<T> {
    const steps = body.apply(this, args);
    if (isGenerator(steps)) return fromSteps(steps);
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
