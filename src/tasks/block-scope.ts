import type { Cancellation } from "../core/cancellation/cancellation.ts";
import { Scope } from "../core/scope.ts";
import { currentStrand } from "../core/strand.ts";

/** The scope of a block such as `timeout` or `taskGroup`, which opens around the calling generator. */
export class BlockScope extends Scope {
  readonly #kind: string;
  #outer: Scope | undefined;
  /** The outer cancellations that predate the block. The block ignores those that were already thrown. */
  #cancellingAtEntry = 0;
  #pendingAtEntry: Cancellation | undefined = undefined;

  constructor(kind: string) {
    const outer = currentStrand().scope;
    super(outer.loop, outer.task, outer.context);
    this.#kind = kind;
    this.#outer = outer;
  }

  override label(): string {
    return this.task === undefined ? this.#kind : `${this.#kind} in ${this.task.label()}`;
  }

  enter(): void {
    const strand = currentStrand();
    const pending = strand.pending();
    this.begin();
    this.drivenBy(strand);
    this.#outer!.nearestOpen()?.add(this);
    this.#cancellingAtEntry = this.cancelling();
    if (pending !== undefined) this.interrupt(pending);
    this.#pendingAtEntry = this.cancellation;
    strand.moveTo(this);
  }

  leave(): void {
    this.close();
    // Only the library's code is left to run in the async context of the block's call, so it need not be put right.
    currentStrand().countAsIn(this.#outer!);
    // Timers and sockets made in the block still refer to it, and must not keep a chain of closed scopes through it.
    this.#outer = this.#pendingAtEntry = undefined;
  }

  override cancel(message?: string, byItself?: boolean): void {
    // One CancelledError will stand for both this and the earlier request, so the block must not claim it.
    if (this.#pendingAtEntry?.pending === true && this.#pendingAtEntry.waitsReached === 0) this.#cancellingAtEntry--;
    this.#pendingAtEntry = undefined;
    super.cancel(message, byItself);
  }

  /** Whether a `CancelledError` in the block may come from further out, and so must pass through. */
  cancelledFromOutside(): boolean {
    return this.cancelling() - this.requests > this.#cancellingAtEntry;
  }
}
