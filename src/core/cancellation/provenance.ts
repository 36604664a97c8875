/**
 * Records which scopes and tasks the library gave each `CancelledError` to. If any other scope throws that error, it
 * came through a shared promise, and is not that scope's cancellation.
 */
import { type CancelledError, RuntimeError } from "../../base/errors.ts";

/** What this file reads of a scope. */
interface Scope {
  readonly holder: Scope | undefined;
  /** Its task, or else its loop. */
  readonly owner: object;
  cancelling(): number;
  label(): string;
}

/** A cancellation whose proof of delivery may be withdrawn. */
interface Cancellation {
  repeat(): void;
}

/** A scope, for its own cancellation; or a task or loop, whose code asked a cancelled future for its result. */
type Recipient = Scope | Scope["owner"];

/** Adds a private field to an object that it did not create, which is several times cheaper than a WeakMap. */
class Adopter {
  constructor(target: object) {
    return target;
  }
}

class Recipients extends Adopter {
  readonly #first: Recipient;
  #others: Set<Recipient> | undefined = undefined;
  #proofOf: Cancellation | undefined = undefined;

  constructor(error: object, first: Recipient) {
    super(error);
    this.#first = first;
  }

  static add(error: object, recipient: Recipient): void {
    if (!(#first in error)) new Recipients(error, recipient);
    else if (error.#first !== recipient) (error.#others ??= new Set()).add(recipient);
  }

  static first(error: object): Recipient | undefined {
    return #first in error ? error.#first : undefined;
  }

  static sole(error: object): Recipient | undefined {
    return #first in error && error.#others === undefined ? error.#first : undefined;
  }

  /** Gives the cancellation that `error` was the proof of until now. */
  static swapProof(error: object, cancellation: Cancellation | undefined): Cancellation | undefined {
    if (!(#first in error)) return undefined;
    const before = error.#proofOf;
    error.#proofOf = cancellation;
    return before;
  }

  static all(error: object): Recipient[] {
    return #first in error ? [error.#first, ...(error.#others ?? [])] : [];
  }

  static has(error: object, recipient: Recipient): boolean {
    return #first in error && (error.#first === recipient || error.#others?.has(recipient) === true);
  }
}

export function addRecipient(error: CancelledError, recipient: Recipient): void {
  Recipients.add(error, recipient);
}

/** Whether the library gave `error` out, as opposed to the program making it. */
export function hasRecipient(error: CancelledError): boolean {
  return Recipients.first(error) !== undefined;
}

/** Whether `error` was given to a scope as its cancellation, and not only read from a future. */
export function cancelsScope(error: CancelledError): boolean {
  return Recipients.all(error).some((recipient) => "holder" in recipient);
}

/** How many errors have been taken as proof. Each may yet be withdrawn, when Node next looks for unhandled rejections. */
export const proofs = { count: 0 };

/** `error` was traced to the main line of `cancellation`'s scope. */
export function markAsProof(error: CancelledError, cancellation: Cancellation): void {
  proofs.count++;
  Recipients.swapProof(error, cancellation);
}

/** Nothing handled `error`, so it reached no main line. */
export function withdrawProof(error: CancelledError): void {
  Recipients.swapProof(error, undefined)?.repeat();
}

/** The scope that `error` cancelled, if it was given to nobody else and `scope` is not within that one. */
export function otherScopeOf(error: CancelledError, scope: Scope | undefined): Scope | undefined {
  const sole = Recipients.sole(error);
  if (sole === undefined || !("holder" in sole)) return undefined;
  return scope !== undefined && (scope.owner === sole.owner || scope.cancelling() > 0) ? undefined : sole;
}

/** What a scope fails with when its body throws somebody else's cancellation. */
export class StrayCancellation extends RuntimeError {}

/** The error that `scope` must fail with, if `error`, which its body threw, is not its own. */
export function strayIn(scope: Scope, error: CancelledError): StrayCancellation | undefined {
  const first = Recipients.first(error);
  if (first === undefined || scope.cancelling() > 0 || Recipients.has(error, scope.owner)) return undefined;
  for (let each: Scope | undefined = scope; each !== undefined; each = each.holder) {
    if (Recipients.has(error, each)) return undefined;
  }
  const other = "label" in first ? first.label() : "other code";
  return new StrayCancellation(
    `${scope.label()} was not cancelled, but a promise that it awaited was rejected by the cancellation of ${other}: ` +
      "start work that callers share inside detached()",
    { cause: error },
  );
}
