/** What a seed does to the order of tasks. */
import { libraryAwaits } from "../core/awaitable.ts";
import { taskOf } from "../core/reports/debugger.ts";
import type { Task } from "../core/task.ts";
import type { Job, Scheduler, StepObserver } from "../scheduler/scheduler.ts";

/** The share of steps that are cut short, and the most microtasks that one of those runs first. */
const SHARE_CUT = 0.5;
const MOST_MICROTASKS = 64;
/** A library call that need not wait resumes its awaiter within this many microtasks, and is never a place to switch. */
const LIBRARY_MICROTASKS = 2;

/** Shuffles the tasks' steps among their places. Callbacks keep their order, which the loop guarantees. */
export function shuffleTasks(jobs: Job[], count: number, random: () => number): void {
  const places: number[] = [];
  for (let i = 0; i < count; i++) {
    if (taskOf(jobs[i]!) === undefined) continue;
    const other = places.push(i) === 1 ? i : places[Math.floor(random() * places.length)]!;
    [jobs[i], jobs[other]] = [jobs[other]!, jobs[i]!];
  }
}

/**
 * A turn waits while a task runs through promises that are already settled, so a mock that answers at once hides the
 * races that a real database would show. This ends some of those waits early, and the next task runs beside the first.
 */
export class ForeignSwitches implements StepObserver {
  readonly #scheduler: Scheduler;
  readonly #random: () => number;
  /** Changes whenever a step ends. */
  #step = 0;

  constructor(scheduler: Scheduler, random: () => number) {
    this.#scheduler = scheduler;
    this.#random = random;
  }

  stepBegan(job: Job): void {
    const task = taskOf(job);
    if (task === undefined || this.#random() >= SHARE_CUT) return;
    // Short delays are the likeliest, as short mocks are. A first step runs its code at once, and any other needs a
    // microtask to get there.
    this.#cutAfter(task, Math.floor(MOST_MICROTASKS ** this.#random()) - (job === task ? 1 : 0));
  }

  stepEnded(): void {
    this.#step++;
  }

  #cutAfter(task: Task<unknown>, microtasks: number): void {
    const step = this.#step;
    let awaits = libraryAwaits();
    let left = microtasks;
    // The first look comes before any of the step's own microtasks.
    const look = (): void => {
      if (this.#step !== step) return;
      if (awaits !== libraryAwaits()) left = Math.max(left, LIBRARY_MICROTASKS + 1);
      awaits = libraryAwaits();
      if (left-- > 0) void Promise.resolve().then(look);
      else this.#scheduler.handBack(task);
    };
    void Promise.resolve().then(look);
  }
}
