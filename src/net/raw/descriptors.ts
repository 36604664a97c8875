import { requireInteger, RuntimeError } from "../../base/errors.ts";
import type { Handle } from "../../core/handle.ts";
import { type Pollable, Poller, READABLE, WRITABLE } from "../../drivers/linux/poller.ts";
import { requireSyscalls } from "../../drivers/system/syscalls.ts";
import { codeOf } from "../../drivers/system-error.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

export type Direction = typeof READABLE | typeof WRITABLE;

/** A user's callback, or the wake-up of a `sock*` call. */
type Reaction = Handle | (() => void);

class Watch implements Pollable {
  readonly fd: number;
  interest = 0;
  readonly reactions = new Map<Direction, Reaction>();

  constructor(fd: number) {
    this.fd = fd;
  }

  ready(events: number): void {
    for (const [direction, reaction] of this.reactions) {
      if ((events & direction) === 0) continue;
      if (typeof reaction === "function") reaction();
      else reaction.loop.scheduler.enqueue(reaction);
    }
  }
}

const ofLoop = new WeakMap<LoopCore, Descriptors>();

/** The descriptors that users watch on a loop. Node has no way to do this, so it takes epoll on every driver. */
export class Descriptors {
  readonly #loop: LoopCore;
  readonly #watches = new Map<number, Watch>();

  static of(loop: LoopCore): Descriptors {
    if (!ofLoop.has(loop)) ofLoop.set(loop, new Descriptors(loop));
    return ofLoop.get(loop)!;
  }

  private constructor(loop: LoopCore) {
    this.#loop = loop;
  }

  reaction(fd: number, direction: Direction): Reaction | undefined {
    return this.#watches.get(fd)?.reactions.get(direction);
  }

  refuseIfOwned(fd: number): void {
    requireInteger(fd, "a file descriptor", 0, 2 ** 31 - 1);
    if (this.#watches.has(fd)) return;
    for (const resource of this.#loop.resources) {
      if (resource.ownsDescriptor?.(fd)) throw new RuntimeError(`descriptor ${fd} is in use by ${resource.toString()}`);
    }
  }

  add(fd: number, direction: Direction, reaction: Reaction): void {
    this.#loop.requireOpen();
    const poller = this.#poller();
    // Removed first, so that a number that was closed and reused meanwhile is registered afresh.
    this.remove(fd, direction);
    const watch = this.#watches.get(fd) ?? new Watch(fd);
    try {
      poller.watch(watch, watch.interest | direction);
    } catch (error) {
      if (codeOf(error) === "EPERM")
        (error as Error).message = `descriptor ${fd} cannot be polled: is it a regular file?`;
      throw error;
    }
    watch.reactions.set(direction, reaction);
    this.#watches.set(fd, watch);
  }

  remove(fd: number, direction: Direction): boolean {
    const watch = this.#watches.get(fd);
    const reaction = watch?.reactions.get(direction);
    if (watch === undefined || reaction === undefined) return false;
    if (typeof reaction !== "function") reaction.cancel();
    watch.reactions.delete(direction);
    if (watch.reactions.size === 0) this.#watches.delete(fd);
    try {
      this.#poller().watch(watch, watch.interest & ~direction);
    } catch (error) {
      if (codeOf(error) !== "EBADF") throw error; // It was closed first, which took it out of the set.
    }
    return true;
  }

  /** The descriptor is about to close: wakes the calls that wait on it, and drops its callbacks. */
  forget(fd: number): void {
    for (const direction of [READABLE, WRITABLE] as const) {
      const reaction = this.reaction(fd, direction);
      this.remove(fd, direction);
      if (typeof reaction === "function") reaction();
    }
  }

  #poller(): Poller {
    return Poller.of(this.#loop, requireSyscalls("watching a descriptor"));
  }
}
