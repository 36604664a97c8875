/**
 * What was thrown, as it crosses between threads and processes.
 *
 * Cloning an error drops its fields and its own name, and one function anywhere makes a whole value uncloneable. So the
 * value is copied first, part by part. Each error in it becomes a bare `Error`, and what that stands for travels in a
 * flat list beside it, so that a chain of causes can be of any length.
 */
import { types } from "node:util";
import {
  CancelledError,
  ExceptionGroup,
  InvalidStateError,
  NotImplementedError,
  RuntimeError,
  show,
  TimeoutError,
} from "../../base/errors.ts";

export interface ErrorParts {
  shell: Error;
  type: string;
  name: string;
  message: string;
  stack: string | undefined;
  fields: [key: string, value: unknown, enumerable: boolean][];
}

export interface Thrown {
  value: unknown;
  errors: ErrorParts[];
}

/** Subclasses come before their bases. */
const ERROR_TYPES: Record<string, { prototype: Error }> = {
  CancelledError,
  TimeoutError,
  InvalidStateError,
  NotImplementedError,
  RuntimeError,
  ExceptionGroup,
  AggregateError,
  TypeError,
  RangeError,
  SyntaxError,
  ReferenceError,
  URIError,
  EvalError,
  Error,
};

/** Well within what a thread with Node's smallest default stack can read. */
const DEEPEST = 500;
const UNREADABLE = "[unreadable]";

/** Getters and proxies are the user's code, and a failure of theirs must not hide the error. */
function orUnreadable<T>(read: () => T): T | string {
  try {
    return read();
  } catch {
    return UNREADABLE;
  }
}

export function define(target: object, key: string, value: unknown, enumerable: boolean): void {
  Object.defineProperty(target, key, { value, enumerable, writable: true, configurable: true });
}

class Copier {
  readonly #clone: (value: unknown) => unknown;
  readonly #copies = new Map<object, unknown>();
  readonly #errors: [original: Error, shell: Error][] = [];

  constructor(clone: (value: unknown) => unknown) {
    this.#clone = clone;
  }

  pack(thrown: unknown): Thrown {
    const value = this.#copy(thrown, 0);
    const errors: ErrorParts[] = [];
    // The list grows as fields turn out to hold more errors.
    for (const [original, shell] of this.#errors) errors.push(this.#partsOf(original, shell));
    return { value, errors };
  }

  #partsOf(error: Error, shell: Error): ErrorParts {
    const fields = Object.entries(Object.getOwnPropertyDescriptors(error))
      .filter(([key, field]) => "value" in field && !["name", "message", "stack"].includes(key))
      .map(([key, field]): ErrorParts["fields"][0] => [key, this.#copy(field.value, 0), field.enumerable!]);
    const type = Object.keys(ERROR_TYPES).find((key) =>
      Object.prototype.isPrototypeOf.call(ERROR_TYPES[key]!.prototype, error),
    );
    return {
      shell,
      type: type ?? "Error",
      name: orUnreadable(() => String(error.name)),
      message: orUnreadable(() => String(error.message)),
      stack: orUnreadable(() => (typeof error.stack === "string" ? error.stack : undefined)),
      fields,
    };
  }

  #copy(value: unknown, depth: number): unknown {
    if (typeof value === "function" || typeof value === "symbol") return orUnreadable(() => show(value));
    if (typeof value !== "object" || value === null) return value;
    if (this.#copies.has(value)) return this.#copies.get(value);
    return depth >= DEEPEST ? "[nested too deeply]" : orUnreadable(() => this.#copyObject(value, depth + 1));
  }

  #copyObject(value: object, depth: number): unknown {
    const remember = <T>(copy: T): T => (this.#copies.set(value, copy), copy);
    if (value instanceof Error || types.isNativeError(value)) {
      const shell = remember(new Error());
      delete shell.stack;
      this.#errors.push([value, shell]);
      return shell;
    }
    if (types.isMap(value)) {
      const map = remember(new Map());
      for (const [key, item] of value) map.set(this.#copy(key, depth), this.#copy(item, depth));
      return map;
    }
    if (types.isSet(value)) {
      const set = remember(new Set());
      for (const item of value) set.add(this.#copy(item, depth));
      return set;
    }
    // Cloning a view clones all the memory under it, which may hold other connections' bytes.
    if (Buffer.isBuffer(value)) return remember(Buffer.from(new Uint8Array(value).buffer));
    if (!Array.isArray(value) && Object.prototype.toString.call(value) !== "[object Object]") {
      try {
        return remember(this.#clone(value));
      } catch {
        if (Object.keys(value).length === 0) return remember(show(value));
      }
    }
    const copy = remember(Array.isArray(value) ? new Array<unknown>(value.length) : {});
    for (const key of Object.keys(value)) {
      const item = orUnreadable((): unknown => Reflect.get(value, key));
      define(copy, key, this.#copy(item, depth), true);
    }
    return copy;
  }
}

/** `clone` copies a date, a buffer or the like, and throws if it could not be sent. That part is then described. */
export function packThrown(thrown: unknown, clone: (value: unknown) => unknown = structuredClone): Thrown {
  return new Copier(clone).pack(thrown);
}

export function unpackThrown({ value, errors }: Thrown): unknown {
  for (const { shell, type, name, message, stack, fields } of errors) {
    Object.setPrototypeOf(shell, (Object.hasOwn(ERROR_TYPES, type) ? ERROR_TYPES[type]! : Error).prototype);
    if (shell.name !== name) define(shell, "name", name, false);
    define(shell, "message", message, false);
    define(shell, "stack", stack, false);
    for (const [key, field, enumerable] of fields) define(shell, key, field, enumerable);
  }
  return value;
}
