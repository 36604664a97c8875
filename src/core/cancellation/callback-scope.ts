import type { CancelledError } from "../../base/errors.ts";
import type { Job } from "../../scheduler/scheduler.ts";
import { type Member, Scope } from "../scope.ts";

/**
 * The scope of code that other people's callbacks start, such as the handlers of a request. No promise stands for its
 * body, so it has no known main line, and its owner must be told when none of its code is waiting any more.
 */
export class CallbackScope extends Scope implements Job {
  #onDrained: Job | undefined = undefined;
  /** A wait has just ended, and its code may be about to begin the next. */
  #resuming = false;

  override get hasMainLine(): boolean {
    return false;
  }

  /** Whether it has no library wait, and none is about to begin. */
  get drained(): boolean {
    return this.idle && !this.#resuming;
  }

  /** Runs `job` each time that it becomes drained. */
  onDrained(job: Job): void {
    this.#onDrained = job;
  }

  override cancellationWentUnhandled(error: CancelledError): void {
    this.cancellation?.forget(error);
    if (this.#onDrained !== undefined && this.open) this.loop.scheduler.enqueue(this);
  }

  override remove(member: Member): void {
    super.remove(member);
    if (this.#resuming || !this.open) return;
    this.#resuming = true;
    this.loop.scheduler.enqueue(this);
  }

  /** The turn has been paused for the code that a wait resumed, so by now that waits again or is on a foreign promise. */
  run(): void {
    this.#resuming = false;
    if (this.idle) this.#onDrained?.run();
  }
}
