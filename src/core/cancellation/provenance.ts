/**
 * Whom the library gave each `CancelledError` to. One that turns up anywhere else came through a shared promise, and
 * is somebody else's.
 */
import { type CancelledError, RuntimeError } from "../errors.ts";
import type { Scope } from "../scope.ts";

/** A scope, for its own cancellation; or a task or loop, whose code asked a cancelled future for its result. */
type Recipient = Scope | Scope["owner"];

/** Adds a private field to an object that it did not create, which is several times cheaper than a WeakMap. */
class Adopter {
  constructor(target: object) {
    return target;
  }
}

class Given extends Adopter {
  readonly #first: Recipient;
  #others: Set<Recipient> | undefined = undefined;

  constructor(error: object, first: Recipient) {
    super(error);
    this.#first = first;
  }

  static add(error: object, recipient: Recipient): void {
    if (!(#first in error)) new Given(error, recipient);
    else if (error.#first !== recipient) (error.#others ??= new Set()).add(recipient);
  }

  static first(error: object): Recipient | undefined {
    return #first in error ? error.#first : undefined;
  }

  static has(error: object, recipient: Recipient): boolean {
    return #first in error && (error.#first === recipient || error.#others?.has(recipient) === true);
  }
}

export function entrust(error: CancelledError, recipient: Recipient): void {
  Given.add(error, recipient);
}

/** Whether the library gave `error` out, as opposed to the program making it. */
export function isEntrusted(error: CancelledError): boolean {
  return Given.first(error) !== undefined;
}

/** What a scope fails with when its body throws somebody else's cancellation. */
export class StrayCancellation extends RuntimeError {}

/** The error that `scope` must fail with, if `error`, which its body threw, is not its own. */
export function strayIn(scope: Scope, error: CancelledError): StrayCancellation | undefined {
  const first = Given.first(error);
  if (first === undefined || scope.cancelling() > 0 || Given.has(error, scope.owner)) return undefined;
  for (let each: Scope | undefined = scope; each !== undefined; each = each.holder) {
    if (Given.has(error, each)) return undefined;
  }
  const other = "label" in first ? first.label() : "other code";
  return new StrayCancellation(
    `${scope.label()} was not cancelled, but a promise that it awaited was rejected by the cancellation of ${other}: ` +
      "start work that callers share inside detached()",
    { cause: error },
  );
}
