import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { outsideScopes } from "../../core/current.ts";
import { LONGEST_NODE_DELAY, realTime } from "../../scheduler/clock.ts";

/**
 * A socket's `setTimeout`. Node's HTTP server sets and clears that for every request, so here those only move a
 * deadline, and one Node timer looks at it now and then.
 */
export class IdleTimer {
  readonly #onTimeout: () => void;
  #milliseconds = 0;
  #deadline = Infinity;
  #timer: NodeJS.Timeout | undefined = undefined;
  #armedFor = Infinity;

  constructor(onTimeout: () => void) {
    this.#onTimeout = onTimeout;
  }

  /** 0 turns it off. */
  set(milliseconds: number): void {
    this.#milliseconds = milliseconds;
    this.#deadline = Infinity;
    this.refresh();
  }

  refresh(): void {
    if (this.#milliseconds === 0) return;
    this.#deadline = realTime() * 1000 + this.#milliseconds;
    if (this.#deadline < this.#armedFor) this.#arm(this.#milliseconds);
  }

  stop(): void {
    this.set(0);
    clearTimeout(this.#timer);
  }

  #arm(delay: number): void {
    clearTimeout(this.#timer);
    this.#armedFor = this.#deadline;
    this.#timer = outsideScopes(() => setTimeout(() => this.#look(), Math.min(delay, LONGEST_NODE_DELAY)).unref());
  }

  #look(): void {
    this.#armedFor = Infinity;
    if (this.#deadline === Infinity) return;
    const left = this.#deadline - realTime() * 1000;
    if (left >= 1) this.#arm(Math.ceil(left));
    else this.#onTimeout();
  }
}
