import fs from "node:fs";
import type { DescriptorTracker } from "./descriptor-tracker.ts";

export interface DescriptorCalls {
  /** Makes `to` a copy of `from`, closing what it was. */
  replace(from: number, to: number): number;
  /** A copy with the lowest free number from `lowest` up. */
  copy(fd: number, lowest: number): number;
  close(fd: number): number;
}

/**
 * The tracker of a Worker outside a pool. However a Worker ends, Node closes the numbers that `fs.open` gave it
 * (`trackUnmanagedFds`), whatever they have come to stand for. So each descriptor is moved to such a number.
 */
export class NodeDescriptorTracker implements DescriptorTracker {
  readonly #calls: DescriptorCalls;
  readonly #tracked = new Set<number>();

  constructor(calls: DescriptorCalls) {
    this.#calls = calls;
  }

  own(fd: number): number {
    if (this.#tracked.has(fd)) return fd;
    let place: number;
    try {
      place = fs.openSync("/dev/null", "r");
    } catch {
      return fd; // It took the last free number, and works as well untracked.
    }
    this.#calls.replace(fd, place);
    this.#calls.close(fd);
    this.#tracked.add(place);
    return place;
  }

  /** Node forgets a number only by closing it. The descriptor then gets it back, unless another thread was quicker. */
  disown(fd: number): number {
    if (!this.#tracked.delete(fd)) return fd;
    const spare = this.#calls.copy(fd, 3);
    fs.closeSync(fd);
    const restored = this.#calls.copy(spare, fd);
    if (restored < 0) return spare;
    this.#calls.close(spare);
    return restored;
  }
}
