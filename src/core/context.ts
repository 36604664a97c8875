import { callInScope, currentScope, inheritedScope } from "./current.ts";
import { RuntimeError, show } from "../base/errors.ts";
import { checkOptions } from "../base/options.ts";

export type Values = ReadonlyMap<ContextVar<unknown>, unknown>;

const NO_VALUES: Values = new Map();

/** What `ContextVar.set` gives, and `reset` takes. */
export interface Token<T> extends Disposable {
  /** The variable that was set. */
  readonly variable: ContextVar<T>;
  /** Its value in that context before, if it had one. */
  readonly oldValue: T | undefined;
}

/** A set of `ContextVar` values. Each task has its own, copied from its creator's. */
export class Context implements Iterable<[ContextVar<unknown>, unknown]> {
  /** @internal Replaced, never changed, so that a copy costs nothing. */
  entriesByVariable = NO_VALUES;

  /** How many variables have a value here. */
  get size(): number {
    return this.entriesByVariable.size;
  }

  /** Whether `variable` has a value here. Its default does not count. */
  has(variable: ContextVar<unknown>): boolean {
    return this.entriesByVariable.has(variable);
  }

  /** The value of `variable` here, or `undefined`. Its default does not count. */
  get<T>(variable: ContextVar<T>): T | undefined {
    return this.entriesByVariable.get(variable) as T | undefined;
  }

  /** A context with the same values. Setting a variable in one leaves the other as it was. */
  copy(): Context {
    return contextOf(this.entriesByVariable);
  }

  /** Calls `callback` with this as the current context. An async callback keeps it across its awaits. */
  run<Args extends unknown[], T>(callback: (...args: Args) => T, ...args: Args): T {
    return callInScope(currentScope().withContext(this), () => callback(...args));
  }

  /** Gives each variable that has a value here, with that value. */
  [Symbol.iterator](): Iterator<[ContextVar<unknown>, unknown]> {
    return this.entriesByVariable.entries();
  }

  /** @internal */
  replaceValues(values: Values): void {
    this.entriesByVariable = values;
  }
}

/** The context of code outside any task or callback. */
export const threadContext = new Context();

/** The current values. They never change, so they serve as a copy. */
export function currentValues(): Values {
  return inheritedScope()?.values() ?? threadContext.entriesByVariable;
}

export function contextOf(values: Values): Context {
  const context = new Context();
  context.replaceValues(values);
  return context;
}

function currentContext(): Context {
  return inheritedScope()?.context ?? threadContext;
}

/** A copy of the current context. */
export function copyContext(): Context {
  return contextOf(currentValues());
}

const unusedTokens = new WeakMap<Token<unknown>, { context: Context; wasSet: boolean }>();

let onVariableMade: (() => void) | undefined;

/** For a higher layer, whose work is needed only in programs that have variables. */
export function whenVariablesAreUsed(callback: () => void): void {
  onVariableMade = callback;
}

/**
 * A variable with a separate value in each task.
 *
 * Code outside any task shares one set of values, except that each HTTP request has its own, under a framework's own
 * `listen()` too. There a request starts from the values of the code that called `listen()`. Make your variables before
 * that call: if the program's first variable is made later, requests start with none set, and those that were already
 * running share theirs.
 */
export class ContextVar<T> {
  /** The name that it was given. */
  readonly name: string;
  readonly #options: { default?: T };

  /** `name` is only a label: two variables with one name are still separate. */
  constructor(
    name: string,
    options?: {
      /** What `get()` gives where the variable has not been set. */
      default?: T;
    } | null,
  ) {
    checkOptions("ContextVar", options, { default: true });
    this.name = name;
    this.#options = { ...options };
    onVariableMade?.();
  }

  /** The value in the current context; or else `fallback`, the variable's default, or a `RangeError`. */
  get(): T;
  get<F>(fallback: F): T | F;
  get(...fallback: unknown[]): unknown {
    const values = currentValues();
    if (values.has(this)) return values.get(this);
    if (fallback.length > 0) return fallback[0];
    if ("default" in this.#options) return this.#options.default;
    throw new RangeError(`ContextVar ${show(this.name)} has no value here: set it, or give it a default`);
  }

  /** Sets the value in the current context. `reset(token)`, or `using`, undoes that. */
  set(value: T): Token<T> {
    const context = currentContext();
    const token: Token<T> = { variable: this, oldValue: context.get(this), [Symbol.dispose]: () => this.reset(token) };
    unusedTokens.set(token, { context, wasSet: context.has(this) });
    context.replaceValues(new Map(context.entriesByVariable).set(this, value));
    return token;
  }

  /** Undoes the `set` that gave `token`. A token works once, and only in the context where it was made. */
  reset(token: Token<T>): void {
    const origin = unusedTokens.get(token);
    if (origin === undefined) throw new RuntimeError("reset() takes a token from set(), and each token only once");
    if (token.variable !== this) throw new RangeError("this token belongs to another ContextVar");
    if (origin.context !== currentContext()) throw new RangeError("this token was made in another context");
    unusedTokens.delete(token);
    const values = new Map(origin.context.entriesByVariable);
    if (origin.wasSet) values.set(this, token.oldValue);
    else values.delete(this);
    origin.context.replaceValues(values);
  }
}
