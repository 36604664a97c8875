/**
 * Node lets the ticks and microtasks of one socket's input run out before it reads the next socket, and code relies on
 * that without knowing. A driver reads many sockets at once, so their input takes its turn here.
 */
import { Deque } from "../base/deque.ts";
import { afterMicrotasks, realTime } from "../scheduler/clock.ts";
import type { Flushable, Job, Scheduler } from "../scheduler/scheduler.ts";

/** Its `run` must not throw. */
export interface Input extends Job {
  readonly scheduler: Scheduler;
}

const inputs = new Deque<Input>();
const reviews = new Deque<Job>();
let busy = false;
/** The answers so far are sent by then, so that they do not wait for slow handlers further down the line. */
let sendBy = 0;

function send(answers: Flushable, { budget }: Scheduler): void {
  answers.flush();
  sendBy = realTime() + budget;
}

function next(): void {
  while (reviews.size > 0) reviews.shift().run();
  if (inputs.size === 0) return void (busy = false);
  const input = inputs.shift();
  if (realTime() >= sendBy) send(input.scheduler, input.scheduler);
  input.run();
  afterMicrotasks(next);
}

/**
 * Runs `input` once the code that earlier input set going has stopped. That is before Node next polls, unless an
 * uncaught exception interrupts its ticks.
 */
export function takeTurn(input: Input): void {
  if (busy) return inputs.push(input);
  busy = true;
  sendBy = realTime() + input.scheduler.budget;
  input.run();
  afterMicrotasks(next);
}

/** Call it after a write. Answers that come from timers, or from other sockets' callbacks, wait no longer than the rest. */
export function sendIfDue(answers: Flushable, scheduler: Scheduler): void {
  if (!busy && realTime() >= sendBy) send(answers, scheduler);
}

/** Runs `job`, which must not throw, once microtasks have run out. */
export function whenCodeStops(job: Job): void {
  reviews.push(job);
  if (!busy) afterMicrotasks(next);
  busy = true;
}
