export interface Timer {
  readonly deadline: number;
  /** Breaks ties by creation. The heap sets it. */
  serial: number;
  /** The timer's place in the heap, or -1. The heap sets it. */
  heapIndex: number;
  run(): void;
}

function precedes(a: Timer, b: Timer): boolean {
  return a.deadline < b.deadline || (a.deadline === b.deadline && a.serial < b.serial);
}

/** A binary heap whose entries know their place, so that a cancelled timer leaves at once. */
export class TimerHeap {
  readonly #timers: Timer[] = [];
  #serial = 0;

  get first(): Timer | undefined {
    return this.#timers.length === 0 ? undefined : this.#timers[0];
  }

  add(timer: Timer): void {
    if (this.#timers.length === 0) this.#serial = 0; // Keeps serials small integers.
    timer.serial = this.#serial++;
    this.#rise(timer, this.#timers.push(timer) - 1);
  }

  remove(timer: Timer): void {
    const index = timer.heapIndex;
    if (index < 0) return;
    timer.heapIndex = -1;
    const timers = this.#timers;
    const last = timers[timers.length - 1]!;
    // Setting the length lets V8 give memory back as the heap shrinks; an optimised pop() never does.
    if ((timers.length & 1023) === 0) timers.length -= 1;
    else timers.pop();
    if (last !== timer) this.#rise(last, this.#sink(last, index));
  }

  clear(): void {
    for (const timer of this.#timers.splice(0)) timer.heapIndex = -1;
  }

  #rise(timer: Timer, index: number): void {
    while (index > 0) {
      const above = (index - 1) >> 1;
      const parent = this.#timers[above]!;
      if (!precedes(timer, parent)) break;
      this.#place(parent, index);
      index = above;
    }
    this.#place(timer, index);
  }

  /** Moves the hole at `index` down as far as `timer` belongs, and gives its new place. */
  #sink(timer: Timer, index: number): number {
    const timers = this.#timers;
    for (let below = 2 * index + 1; below < timers.length; below = 2 * index + 1) {
      if (below + 1 < timers.length && precedes(timers[below + 1]!, timers[below]!)) below++;
      if (!precedes(timers[below]!, timer)) break;
      this.#place(timers[below]!, index);
      index = below;
    }
    return index;
  }

  #place(timer: Timer, index: number): void {
    this.#timers[index] = timer;
    timer.heapIndex = index;
  }
}
