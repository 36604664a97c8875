/**
 * A scope is the unit of cancellation. A task has one; `timeout`, `taskGroup` and `uncancellable` open one inside it.
 *
 * A *library wait* is an `await` or `yield*` of one of this library's calls. Any other promise is a *foreign promise*,
 * and a wait for that cannot be interrupted.
 *
 * - A scope's members are the library waits in progress in it and the scopes open inside it. Cancelling interrupts
 *   them all; `cancellation/cancellation.ts` describes what happens then.
 * - A closed scope has no members: it only says which loop, task and context its code has. What begins in it joins
 *   the nearest open scope. Callbacks run in scopes that were never open.
 */
import { Cancellation } from "./cancellation/cancellation.ts";
import { cancelFor, type Cause, currentCause } from "./cancellation/cause.ts";
import { cancellationBehind } from "./cancellation/guesses.ts";
import type { BodyMark } from "./cancellation/main-line.ts";
import { hasRecipient, strayIn } from "./cancellation/provenance.ts";
import { ScopeSignals } from "./cancellation/scope-signal.ts";
import { isFinalError } from "./cancellation/shapes.ts";
import { warnIfDropped, watch } from "./cancellation/watchdog.ts";
import { Watchers } from "./cancellation/watchers.ts";
import { Context, contextOf, type Values } from "./context.ts";
import { CancelledError, type CancelReason } from "../base/errors.ts";
import type { Strand } from "./strand.ts";
import type { Task } from "./task.ts";
import type { LoopCore } from "./loop/loop-core.ts";

export interface Member {
  holder: Scope | undefined;
  previous: Member | undefined;
  next: Member | undefined;
  /** Called with the cancellation of the scope that holds this member. */
  interrupt(cancellation: Cancellation): void;
  /** Its holder is closing with `requests` in force. They can no longer be taken back, and still apply to the member. */
  outliveHolder(requests: number): void;
}

/** No package reports a stopped call as one of these errors, so the cancellation must not hide them. */
function isBug(error: unknown): boolean {
  return error instanceof ReferenceError || error instanceof TypeError;
}

export class Scope implements Member {
  readonly loop: LoopCore;
  readonly task: Task<unknown> | undefined;
  /** The enclosing scope. While this one is open, so is its holder. */
  holder: Scope | undefined = undefined;
  previous: Member | undefined = undefined;
  next: Member | undefined = undefined;
  open = false;
  /** How many times this scope itself has been cancelled, less those taken back. */
  requests = 0;
  /** The latest cancellation, whether it is pending, delivered or taken back. */
  cancellation: Cancellation | undefined = undefined;
  /** The strand whose generator runs in this scope. An async task has none. */
  driver: Strand | undefined = undefined;
  /** Set while the scope's body is an async function. */
  body: BodyMark | undefined = undefined;
  /** The requests of enclosing scopes that closed first, as when one branch of a `Promise.all` ends a timeout. */
  #outlivedRequests = 0;
  /** The members form a circular list, oldest first. */
  #first: Member | undefined = undefined;
  /** Most tasks never set a variable, so they do without a Context of their own until one is asked for. */
  #context: Context | Values;
  #signals: ScopeSignals | undefined = undefined;
  #watchers: Watchers | undefined = undefined;

  constructor(loop: LoopCore, task: Task<unknown> | undefined, context: Context | Values) {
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

  /** Identifies this scope's async code to the scheduler, which pauses the turn while that code runs. */
  get owner(): object {
    return this.task ?? this.loop;
  }

  /** False for a scope that has no body, and only runs callbacks. */
  get hasMainLine(): boolean {
    return this.driver !== undefined || this.body !== undefined || this.task?.scope === this;
  }

  /** Whether it has no members. */
  get idle(): boolean {
    return this.#first === undefined;
  }

  /** False for a block that holds cancellations back. */
  get cancellable(): boolean {
    return true;
  }

  /** When this scope itself will be cancelled, or was, on the loop's clock. */
  deadline(): number {
    const cause = this.cancellation?.cause;
    return cause?.reason === "timeout" && this.requests > 0 ? cause.at : Infinity;
  }

  /** For code that computes past a deadline, whose timer cannot fire meanwhile. */
  expireIfDue(): void {}

  /** Only for an open scope. */
  watchers(): Watchers {
    return (this.#watchers ??= new Watchers(this));
  }

  get abortReason(): CancelledError | undefined {
    return this.#signals?.reason;
  }

  label(): string {
    return this.task?.label() ?? "code outside any task";
  }

  nearestOpen(): Scope | undefined {
    return this.open ? this : this.holder?.nearestOpen();
  }

  withContext(context: Context | Values): Scope {
    const view = new Scope(this.loop, this.task, context);
    view.holder = this.nearestOpen();
    return view;
  }

  /** From now on, the waits that begin in it are its members. */
  begin(): void {
    this.open = true;
  }

  /** Makes the generator of `strand` the scope's main line. */
  drivenBy(strand: Strand): void {
    this.driver = strand;
  }

  /** `undefined` says that the async body has ended. */
  markBody(mark: BodyMark | undefined): void {
    this.body = mark;
  }

  /** Hands the members that remain to the enclosing scope. */
  close(): void {
    const holder = this.holder;
    holder?.remove(this);
    this.holder = holder;
    this.open = false;
    this.cancellation?.end();
    this.cancellation = this.driver = this.body = undefined;
    this.#watchers?.passTo(holder?.cancellable === true ? holder : undefined);
    this.#watchers = undefined;
    const requests = this.requests + this.#outlivedRequests;
    for (let member = this.#first; member !== undefined; member = this.#first) {
      this.remove(member);
      if (requests > 0) member.outliveHolder(requests);
      holder?.add(member);
    }
  }

  /** Closes it. What begins in it from now on joins `successor`. */
  closeInto(successor: Scope): void {
    this.close();
    this.holder = successor;
  }

  /** A `CancelledError` that was thrown in it has ended as an unhandled rejection. */
  cancellationWentUnhandled(_error: CancelledError): void {}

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

  /** This scope and those open inside it, outermost first. */
  scopes(): Scope[] {
    const scopes: Scope[] = [this];
    for (const scope of scopes) for (const member of scope.members()) if (member instanceof Scope) scopes.push(member);
    return scopes;
  }

  /** The library waits in progress in this scope and in those inside it. */
  waits(): Strand[] {
    return this.scopes().flatMap((scope) => scope.members().filter((member) => !(member instanceof Scope)) as Strand[]);
  }

  /** The cancellations in force here: this scope's and those of the scopes around it. */
  cancelling(): number {
    return this.requests + this.#outlivedRequests + (this.holder?.cancelling() ?? 0);
  }

  /** `byItself` says that the scope's own code is asking. */
  cancel(message?: string, byItself = false): void {
    const cause = currentCause() ?? this.newCause("cancel");
    this.requests++;
    this.propagate(new Cancellation(this, cause, message, !byItself));
  }

  newCause(reason: CancelReason, grace?: number): Cause {
    return { reason, at: this.loop.scheduler.clock.now(), grace, overdue: false };
  }

  /** As `cancel`, with a given cause, for a caller outside the scope. */
  cancelFor(cause: Cause, message?: string): void {
    cancelFor(cause, () => this.cancel(message));
  }

  takeBackRequest(): void {
    if (this.cancellation?.overdue !== true) this.requests--;
  }

  replaceCancellation(newer: Cancellation): void {
    this.cancellation?.end();
    this.cancellation = newer;
  }

  interrupt(outer: Cancellation): void {
    this.propagate(new Cancellation(this, outer.cause, outer.message, outer.prompt, outer));
  }

  propagate(cancellation: Cancellation): void {
    const first = this.#first;
    if (first !== undefined && first.next === first) first.interrupt(cancellation);
    // A member can cancel this scope again, through tasks that await each other.
    else for (const member of this.members()) member.interrupt(this.cancellation ?? cancellation);
    // A wait that is a direct member needs no watchdog yet: the cancellation is checked again when that wait resumes.
    if (first === undefined || first instanceof Scope || this.#signals !== undefined) watch(cancellation);
    this.loop.debugger?.watchForStuck(cancellation);
    this.#signals?.abort(cancellation);
    this.#watchers?.notify(cancellation);
  }

  signal(): AbortSignal {
    return (this.#signals ??= new ScopeSignals(this)).current();
  }

  /** The error that takes the place of the body's `result`, if a cancellation never reached the body. */
  overrideResult(result: unknown, evenIfNotPrompt = false): CancelledError | undefined {
    const error = this.cancellation?.overrideResult(evenIfNotPrompt);
    if (error !== undefined && !this.cancellation!.overdue) warnIfDropped(result, this.label());
    return error;
  }

  /** What the scope ends with when its body throws `error`: a `CancelledError` only if `error` is or wraps one. */
  interpret(error: unknown): unknown {
    const cancelled = cancellationBehind(error, this);
    if (cancelled === undefined) {
      const { cancellation } = this;
      const stopped = cancellation?.stoppedCall === true && cancellation.inForce;
      return stopped && !isFinalError(error) && !isBug(error) ? cancellation.replaces(error) : error;
    }
    // If code wraps a cancellation that it has taken back, or a CancelledError that it made, the wrapper is a failure.
    const lapsed =
      this.cancelling() === 0 && (!hasRecipient(cancelled) || this.cancellation?.explains(cancelled) === true);
    return strayIn(this, cancelled) ?? (lapsed ? error : cancelled);
  }

  /** Node prints it with every promise that was made in it. */
  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return "[Scope]";
  }

  isInside(other: Scope): boolean {
    return this.holder !== undefined && (this.holder === other || this.holder.isInside(other));
  }
}
