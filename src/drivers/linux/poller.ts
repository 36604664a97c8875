/** One level-triggered epoll set a loop. Node's own loop watches its descriptor, so an idle loop costs nothing. */
import type { Job, Scheduler } from "../../scheduler/scheduler.ts";
import { systemError } from "../system-error.ts";
import { ADD, DATA_WORD, DELETE, EVENT_WORDS, MODIFY } from "../system/epoll.ts";
import { ReadinessWatch } from "../system/readiness.ts";
import { ENOENT, type Syscalls } from "../system/syscalls.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

export const READABLE = 0x1;
export const WRITABLE = 0x4;
/** EPOLLERR and EPOLLHUP, which come unasked. */
const BROKEN = 0x8 | 0x10;

/** Caps the work of one wake-up. The kernel rotates its ready list, so nobody starves. */
const MOST_EVENTS = 256;

export interface Pollable {
  readonly fd: number;
  /** What the poller watches for. The poller sets it. */
  interest: number;
  /** Watching it does not keep the process alive. It changes only while there is no interest. */
  readonly inBackground?: boolean;
  /** `events` has only what is in `interest`. */
  ready(events: number): void;
}

const pollers = new WeakMap<LoopCore, Poller>();

export class Poller implements Job {
  readonly #syscalls: Syscalls;
  readonly #scheduler: Scheduler;
  readonly #fd: number;
  readonly #readiness: ReadinessWatch;
  readonly #events: Int32Array;
  readonly #eventsAddress: number;
  readonly #change = new Int32Array(new ArrayBuffer(16));
  readonly #byFd: (Pollable | undefined)[] = [];
  readonly #round = new Array<Pollable | undefined>(MOST_EVENTS);
  #afterRound: (() => void) | undefined;
  #watched = 0;
  #queued = false;
  #closed = false;

  static of(loop: LoopCore, syscalls: Syscalls): Poller {
    if (!pollers.has(loop)) pollers.set(loop, new Poller(loop, syscalls));
    return pollers.get(loop)!;
  }

  private constructor(loop: LoopCore, syscalls: Syscalls) {
    this.#syscalls = syscalls;
    this.#scheduler = loop.scheduler;
    const { bytes, address } = syscalls.pinned(MOST_EVENTS * EVENT_WORDS * 4);
    this.#events = new Int32Array(bytes.buffer);
    this.#eventsAddress = address;
    this.#readiness = new ReadinessWatch(syscalls, this.#onReady);
    this.#fd = this.#readiness.fd;
    loop.onClose(() => {
      this.#closed = true;
      this.#readiness.close();
    });
  }

  /** Has the driver called after each round of `ready` calls. */
  afterEachRound(callback: () => void): void {
    this.#afterRound = callback;
  }

  /** With no interest the descriptor leaves the set, or else a hang-up would wake the loop for ever. */
  watch(pollable: Pollable, interest: number): void {
    const { fd, interest: before } = pollable;
    if (interest === before || this.#closed) return;
    if (interest === 0) {
      this.#syscalls.epollCtl(this.#fd, DELETE, fd, null);
      if (this.#byFd[fd] === pollable) this.#byFd[fd] = undefined;
      if (pollable.inBackground !== true && --this.#watched === 0) this.#readiness.keepAlive(false);
    } else {
      this.#register(pollable, interest, before === 0 ? ADD : MODIFY);
      if (before === 0 && pollable.inBackground !== true && this.#watched++ === 0) this.#readiness.keepAlive(true);
    }
    pollable.interest = interest;
  }

  run(): void {
    this.#queued = false;
    this.#readiness.setPaused(false);
    const events = this.#events;
    const round = this.#round;
    const count = this.#syscalls.epollWait(this.#fd, this.#eventsAddress, MOST_EVENTS, 0);
    // Looked up before anything runs: a callback may close a descriptor, and a new socket may take its number.
    for (let i = 0; i < count; i++) round[i] = this.#byFd[events[i * EVENT_WORDS + DATA_WORD]!];
    for (let i = 0; i < count; i++) {
      const pollable = round[i];
      round[i] = undefined;
      if (pollable === undefined) continue;
      const flags = events[i * EVENT_WORDS]!;
      const wanted = flags & BROKEN ? pollable.interest : flags & pollable.interest;
      if (wanted !== 0) pollable.ready(wanted);
    }
    this.#afterRound?.();
  }

  #register(pollable: Pollable, interest: number, operation: number): void {
    const { fd } = pollable;
    this.#change[0] = interest;
    this.#change[DATA_WORD] = fd;
    const result = this.#syscalls.orError(this.#syscalls.epollCtl(this.#fd, operation, fd, this.#change));
    // A user closed a descriptor that was being watched, and this is its successor.
    if (result === -ENOENT && operation === MODIFY) return this.#register(pollable, interest, ADD);
    if (result < 0) throw systemError(-result, "epoll_ctl");
    while (this.#byFd.length < fd) this.#byFd.push(undefined);
    this.#byFd[fd] = pollable;
  }

  readonly #onReady = (): void => {
    const scheduler = this.#scheduler;
    // A stopped loop takes no events, so they would wake Node for ever.
    if (!scheduler.running) this.#readiness.setPaused(true);
    if (this.#queued) return;
    this.#queued = true;
    if (scheduler.running && scheduler.idle) scheduler.runAtOnce(this);
    else scheduler.enqueue(this);
  };
}
