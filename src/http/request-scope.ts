import type { CancelledError } from "../base/errors.ts";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import type { Member, Scope } from "../core/scope.ts";
import { whenCodeStops } from "./one-by-one.ts";
import type { RequestDeadline } from "./request-deadline.ts";

/**
 * The scope of a request's task. If that is cancelled and ends with no answer from its handler, the handler may be on
 * a foreign promise, and have yet to hear. Then the scope stays open until the answer comes.
 */
export class RequestScope extends CallbackScope {
  timeout: RequestDeadline | undefined = undefined;
  /** Some of its code has died of the cancellation, with nothing there to catch that. */
  hadUnhandledCancellation = false;
  /** Set if it outlives its task. */
  #lateWaits: Scope | undefined = undefined;
  #answered = false;

  outliveTask(lateWaits: Scope): void {
    this.#lateWaits = lateWaits;
    this.onRest({ run: () => this.#rest() });
  }

  /** The handler has come to its end. A pool that it happened to start must not inherit the cancellation for good. */
  answeredLate(): void {
    this.#answered = true;
    whenCodeStops({ run: () => this.atRest && this.#rest() });
  }

  override deadline(): number {
    return this.timeout?.when ?? super.deadline();
  }

  override expireIfDue(): void {
    this.timeout?.expireIfDue();
  }

  override cancellationWentUnhandled(error: CancelledError): void {
    this.hadUnhandledCancellation = true;
    super.cancellationWentUnhandled(error);
  }

  override close(): void {
    this.timeout?.stop();
    this.timeout = undefined;
    super.close();
  }

  override add(member: Member): void {
    if (this.holder === undefined && this.#lateWaits?.open === true) this.#lateWaits.add(this);
    super.add(member);
  }

  #rest(): void {
    if (!this.open) return;
    if (this.#answered) this.closeInto(this.#lateWaits!);
    else this.holder?.remove(this);
  }
}
