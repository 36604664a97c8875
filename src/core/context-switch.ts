import type { AsyncResource } from "node:async_hooks";
import type { Steps, Suspension } from "./steps.ts";

const ENTERING = 0;
const INSIDE = 1;
const RETURNING = 2;
const THROWING = 3;

/**
 * For `yield*`: runs `steps` in `destination`, then goes back to `original`. Both are async contexts. Each time it
 * yields itself in place of a blocker, the strand goes on in `this.destination`. A generator would cost twice as much.
 */
export class ContextSwitch<T> implements Iterator<Suspension, T, unknown> {
  destination: AsyncResource;
  readonly #original: AsyncResource;
  readonly #steps: Steps<T>;
  #stage = ENTERING;
  #outcome: unknown = undefined;

  constructor(original: AsyncResource, destination: AsyncResource, steps: Steps<T>) {
    this.#original = original;
    this.destination = destination;
    this.#steps = steps;
  }

  next(sent?: unknown): IteratorResult<Suspension, T> {
    if (this.#stage === INSIDE) return this.#step(false, sent);
    if (this.#stage === THROWING) throw this.#outcome;
    if (this.#stage === RETURNING) return { value: this.#outcome as T, done: true };
    return this.#switch(INSIDE);
  }

  throw(error: unknown): IteratorResult<Suspension, T> {
    return this.#step(true, error);
  }

  return(value: T): IteratorResult<Suspension, T> {
    return this.#steps.return(value);
  }

  #step(failed: boolean, sent: unknown): IteratorResult<Suspension, T> {
    let stage = RETURNING;
    try {
      const step = failed ? this.#steps.throw(sent) : this.#steps.next(sent);
      if (step.done !== true) return step;
      this.#outcome = step.value;
    } catch (error) {
      this.#outcome = error;
      stage = THROWING;
    }
    this.destination = this.#original;
    return this.#switch(stage);
  }

  #switch(stage: number): IteratorResult<Suspension, T> {
    this.#stage = stage;
    return { value: this as unknown as Suspension, done: false };
  }
}
