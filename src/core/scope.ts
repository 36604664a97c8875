/**
 * A scope is the unit of cancellation. A task has one; `timeout`, `taskGroup` and `uncancellable` open one inside it.
 *
 * - Its members are the waits that stand in it and the scopes open inside it. Cancelling interrupts them all.
 * - With no member to interrupt, the cancellation stays `pending`, for the next wait.
 * - A closed scope has no members: it only says which loop, task and context its code has. What begins in it joins
 *   the nearest open scope. Callbacks run in scopes that were never open.
 */
import type { BaseLoop } from "./base-loop.ts";
import { Context, contextOf, type Values } from "./context.ts";
import { cancelledError, type CancelledError } from "./errors.ts";
import { cancellationBehind, isAbortError, ScopeSignal } from "./scope-signal.ts";
import type { Task } from "./task.ts";

export interface Member {
  holder: Scope | undefined;
  previous: Member | undefined;
  next: Member | undefined;
  interrupt(origin: Scope, message: string | undefined): void;
  /** Its holder is closing with `requests` in force. They can no longer be taken back, and still apply to the member. */
  outliveHolder(requests: number): void;
}

/** A cancellation that has not yet been thrown into any code. */
export interface PendingCancellation {
  /** The outermost scope that asked for it. It lapses when that scope closes. */
  origin: Scope;
  message: string | undefined;
  delivered: boolean;
  /** A listener of the scope's signal has just taken it; see `ScopeSignal`. */
  heard?: boolean;
  /** It was thrown once already, and a task group replaced it with other errors. */
  repeat?: boolean;
}

export class Scope implements Member {
  readonly loop: BaseLoop;
  readonly task: Task<unknown> | undefined;
  /** The enclosing scope. While this one is open, so is its holder. */
  holder: Scope | undefined = undefined;
  previous: Member | undefined = undefined;
  next: Member | undefined = undefined;
  open = false;
  /** How many times this scope itself has been cancelled, less those taken back. */
  requests = 0;
  pending: PendingCancellation | undefined = undefined;
  /** The requests of enclosing scopes that closed first, as when one branch of a `Promise.all` ends a timeout. */
  #outlivedRequests = 0;
  /** The members form a ring, oldest first. */
  #first: Member | undefined = undefined;
  /** Most tasks never set a variable, so they do without a Context of their own until one is asked for. */
  #context: Context | Values;
  #signal: ScopeSignal | undefined = undefined;

  constructor(loop: BaseLoop, task: Task<unknown> | undefined, context: Context | Values) {
    this.loop = loop;
    this.task = task;
    this.#context = context;
  }

  get context(): Context {
    return this.#context instanceof Context ? this.#context : (this.#context = contextOf(this.#context));
  }

  values(): Values {
    return this.#context instanceof Context ? this.#context.entriesByVariable : this.#context;
  }

  /** Whom a turn pauses for when it resumes this scope's async code. */
  get owner(): object {
    return this.task ?? this.loop;
  }

  nearestOpen(): Scope | undefined {
    return this.open ? this : this.holder?.nearestOpen();
  }

  withContext(context: Context): Scope {
    const view = new Scope(this.loop, this.task, context);
    view.holder = this.nearestOpen();
    return view;
  }

  /** Opens this scope inside `outer`. */
  openIn(outer: Scope): void {
    const holder = outer.nearestOpen();
    this.open = true;
    if (holder === undefined) return;
    holder.add(this);
    this.inherit(holder.livePending());
  }

  protected inherit(pending: PendingCancellation | undefined): void {
    this.pending = pending;
  }

  /** Hands the members that remain, and a pending cancellation from further out, to the enclosing scope. */
  close(): void {
    const pending = this.livePending();
    const holder = this.holder;
    holder?.remove(this);
    this.holder = holder;
    this.open = false;
    this.pending = undefined;
    if (holder !== undefined && pending !== undefined && pending.origin.open) holder.keep(pending);
    const requests = this.requests + this.#outlivedRequests;
    for (let member = this.#first; member !== undefined; member = this.#first) {
      this.remove(member);
      if (requests > 0) member.outliveHolder(requests);
      holder?.add(member);
    }
  }

  outliveHolder(requests: number): void {
    this.#outlivedRequests += requests;
  }

  add(member: Member): void {
    member.holder = this;
    const first = this.#first;
    if (first === undefined) {
      this.#first = member.previous = member.next = member;
    } else {
      member.previous = first.previous;
      member.next = first;
      first.previous!.next = member;
      first.previous = member;
    }
  }

  remove(member: Member): void {
    const { previous, next } = member;
    if (next === member) {
      this.#first = undefined;
    } else {
      previous!.next = next;
      next!.previous = previous;
      if (this.#first === member) this.#first = next;
    }
    member.holder = member.previous = member.next = undefined;
  }

  members(): Member[] {
    const members: Member[] = [];
    for (let member = this.#first; member !== undefined; member = member.next === this.#first ? undefined : member.next)
      members.push(member);
    return members;
  }

  /** The cancellations in force here: this scope's and those of the scopes around it. */
  cancelling(): number {
    return this.requests + this.#outlivedRequests + (this.holder?.cancelling() ?? 0);
  }

  cancel(message?: string): void {
    this.requests++;
    this.interrupt(this, message);
  }

  interrupt(origin: Scope, message: string | undefined): void {
    const first = this.#first;
    const pending = first === undefined ? this.keep({ origin, message, delivered: false }) : undefined;
    if (first === undefined) this.loop.debugger?.watchForStuck(this, pending!);
    else if (first.next === first) first.interrupt(origin, message);
    else for (const member of this.members()) member.interrupt(origin, message);
    this.#signal?.abort(message, pending);
  }

  /** Saves a cancellation for the next wait. Several become one, as they do in CPython. */
  keep(cancellation: PendingCancellation): PendingCancellation {
    const earlier = this.livePending();
    if (earlier === undefined) return (this.pending = cancellation);
    if (earlier.origin.isInside(cancellation.origin)) earlier.origin = cancellation.origin;
    earlier.message = cancellation.message;
    return earlier;
  }

  livePending(): PendingCancellation | undefined {
    const { pending } = this;
    if (pending === undefined) return undefined;
    if (pending.heard === true) pending.delivered = true;
    if (pending.delivered || this.cancelling() === 0) this.pending = undefined;
    return this.pending;
  }

  /** Gives the pending cancellation as an error for the caller to throw. */
  takePending(): CancelledError | undefined {
    const pending = this.livePending();
    if (pending === undefined) return undefined;
    pending.delivered = true;
    return cancelledError(pending.message);
  }

  /** The `CancelledError` that `error` stands for, if it is what this scope's cancellation made its body throw. */
  asCancellation(error: unknown): CancelledError | undefined {
    return cancellationBehind(error) ?? (isAbortError(error) ? this.#signal?.reason : undefined);
  }

  signal(): AbortSignal {
    const pending = this.livePending();
    if (this.#signal === undefined || this.#signal.spent(pending)) this.#signal = new ScopeSignal();
    if (pending !== undefined) this.#signal.abort(pending.message, pending);
    return this.#signal.signal;
  }

  isInside(other: Scope): boolean {
    return this.holder !== undefined && (this.holder === other || this.holder.isInside(other));
  }
}
