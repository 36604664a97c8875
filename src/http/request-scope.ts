import type { CancelledError } from "../base/errors.ts";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import type { Cancellation } from "../core/cancellation/cancellation.ts";
import { tieToScope } from "../core/cancellation/scope-signal.ts";
import type { Member, Scope } from "../core/scope.ts";
import { whenCodeStops } from "./one-by-one.ts";
import type { RequestDeadline } from "./request-deadline.ts";

/**
 * The scope of a request's task. If that is cancelled and ends with no answer from its handler, the handler may be on
 * a foreign promise, with the cancellation still pending. Then the scope stays open until the answer comes.
 */
export class RequestScope extends CallbackScope {
  timeout: RequestDeadline | undefined = undefined;
  /** That of a `Request`'s signal, which its first cancellation aborts. */
  controller: AbortController | undefined = undefined;
  /** Whether the cancellation has ended some of its code as an unhandled rejection. */
  hadUnhandledCancellation = false;
  /** Set if it outlives its task. */
  #lateWaits: Scope | undefined = undefined;
  #answered = false;

  outliveTask(lateWaits: Scope): void {
    this.#lateWaits = lateWaits;
    this.onDrained({ run: () => this.#whenDrained() });
  }

  /** The handler has come to its end. A pool that it happened to start must not inherit the cancellation for good. */
  answeredLate(): void {
    this.#answered = true;
    whenCodeStops({ run: () => this.drained && this.#whenDrained() });
  }

  override deadline(): number {
    return this.timeout?.when ?? super.deadline();
  }

  override expireIfDue(): void {
    this.timeout?.expireIfDue();
  }

  override propagate(cancellation: Cancellation): void {
    if (this.controller !== undefined) tieToScope(this.controller, undefined, this);
    this.controller = undefined;
    super.propagate(cancellation);
  }

  override cancellationWentUnhandled(error: CancelledError): void {
    this.hadUnhandledCancellation = true;
    super.cancellationWentUnhandled(error);
  }

  override close(): void {
    this.timeout?.stop();
    this.timeout = this.controller = undefined;
    super.close();
  }

  override add(member: Member): void {
    if (this.holder === undefined && this.#lateWaits?.open === true) this.#lateWaits.add(this);
    super.add(member);
  }

  #whenDrained(): void {
    if (!this.open) return;
    if (this.#answered) this.closeInto(this.#lateWaits!);
    else this.holder?.remove(this);
  }
}
