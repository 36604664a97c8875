import type { CancelledError } from "../core/errors.ts";
import { isAbortReason } from "../core/scope-signal.ts";
import { type PendingCancellation, Scope } from "../core/scope.ts";
import { currentStrand } from "../core/strand.ts";

/** The scope of a block such as `timeout` or `taskGroup`, which opens around the calling generator. */
export class BlockScope extends Scope {
  readonly #outer: Scope;
  /** The outer cancellations that predate the block. Those that were already thrown are no concern of it. */
  #cancellingAtEntry = 0;
  #pendingAtEntry: PendingCancellation | undefined = undefined;

  constructor() {
    const outer = currentStrand().scope;
    super(outer.loop, outer.task, outer.context);
    this.#outer = outer;
  }

  enter(): void {
    this.openIn(this.#outer);
    this.#cancellingAtEntry = this.cancelling();
    this.#pendingAtEntry = this.pending;
    currentStrand().moveTo(this);
  }

  leave(): void {
    this.close();
    currentStrand().moveTo(this.#outer);
  }

  override cancel(message?: string): void {
    // One CancelledError will stand for both this and the earlier request, so the block must not claim it.
    if (this.#pendingAtEntry?.delivered === false) this.#cancellingAtEntry--;
    this.#pendingAtEntry = undefined;
    super.cancel(message);
  }

  /** The cancellation that the body's `error` stands for, if any. */
  caught(error: unknown): CancelledError | undefined {
    const cancellation = this.asCancellation(error);
    // A signal of an outer scope may have carried it, which leaves the copy here undelivered.
    if (cancellation !== undefined && isAbortReason(cancellation)) this.takePending();
    return cancellation;
  }

  /** Whether a `CancelledError` in the block may come from further out, and so must pass through. */
  cancelledFromOutside(): boolean {
    return this.cancelling() - this.requests > this.#cancellingAtEntry;
  }
}
