/**
 * The scope of code that other people's callbacks start, such as the handlers of a request. No promise stands for its
 * body, so no line is known to be the main one, and the first wait takes a cancellation. In case that was a side wait,
 * every other line that comes to wait later is thrown at too, once.
 *
 * A wait that begins as another ends is that one's cleanup. Any other is known by its line's outermost function.
 */
import type { Job } from "../../scheduler/scheduler.ts";
import { type Member, Scope } from "../scope.ts";
import type { Strand } from "../strand.ts";
import type { Cancellation } from "./cancellation.ts";
import { lineOf, traceWait } from "./main-line.ts";

export class CallbackScope extends Scope implements Job {
  #onRest: Job | undefined = undefined;
  /** Set from its first cancellation. */
  #linesReached: Set<string> | undefined = undefined;
  /** A wait has just ended, and its code may be about to begin the next. */
  #moving = false;
  /** How many waits its latest cancellation has been thrown at, and how many of those errors nobody caught. */
  #thrown = 0;
  #uncaught = 0;

  override get hasMainLine(): boolean {
    return false;
  }

  /** Whether no wait stands in it, or is about to. */
  get atRest(): boolean {
    return this.idle && !this.#moving;
  }

  /** Whether its cancellation has reached any code. */
  get heard(): boolean {
    return this.#thrown > 0 || this.abortReason !== undefined;
  }

  /** Whether all the code that heard has ended with that error, so that none of it is cleaning up. */
  get diedOfIt(): boolean {
    return this.#uncaught >= this.#thrown + Number(this.abortReason !== undefined);
  }

  /** Runs `job` each time that it comes to rest. */
  onRest(job: Job): void {
    this.#onRest = job;
  }

  override add(member: Member): void {
    super.add(member);
    if (this.requests === 0) return;
    const pending = this.cancellation?.pending === true;
    if (pending) this.#thrown++;
    this.#reach(member, pending || this.#moving || this.cancellation?.movesCode === true);
  }

  override cancellationWentUnhandled(): void {
    this.#uncaught++;
    if (this.#onRest !== undefined && this.open) this.loop.scheduler.enqueue(this);
  }

  override remove(member: Member): void {
    super.remove(member);
    if (this.#moving || !this.open) return;
    this.#moving = true;
    this.loop.scheduler.enqueue(this);
  }

  override spread(cancellation: Cancellation): void {
    this.#linesReached = new Set();
    const members = this.members();
    [this.#thrown, this.#uncaught] = [members.length, 0];
    for (const member of members) this.#reach(member, true);
    super.spread(cancellation);
  }

  /** The turn has been paused for the code that a wait resumed, so by now that waits again or is on a foreign promise. */
  run(): void {
    this.#moving = false;
    if (this.idle) this.#onRest?.run();
  }

  #reach(member: Member, already: boolean): void {
    const strand = member instanceof Scope ? member.driver : (member as Strand);
    if (strand === undefined) return;
    traceWait(this, strand.resolve, (trace) => {
      const line = trace && lineOf(trace);
      const { cancellation } = this;
      if (line === undefined || this.#linesReached!.has(line) || cancellation?.inForce !== true) return;
      if (!already && member.holder !== this) return;
      this.#linesReached!.add(line);
      if (already) return;
      this.#thrown++;
      member.interrupt(cancellation);
    });
  }
}
