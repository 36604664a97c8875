import { closeSync, openSync, writeFileSync } from "node:fs";
import { realTime } from "../scheduler/clock.ts";
import { loopOrCurrent } from "../core/current.ts";
import { taskOf } from "../core/reports/debugger.ts";
import { Handle } from "../core/handle.ts";
import { checkOptions } from "../base/options.ts";
import type { Job, StepObserver } from "../scheduler/scheduler.ts";
import { Strand } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import type { EventLoop } from "../runtime/event-loop.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";
import { exitHooks } from "../core/loop/exit.ts";

/** Characters held before they are written out. */
const BUFFER_LIMIT = 256 * 1024;
/** Callbacks, timers and I/O share this track. Each task has its own. */
const LOOP_TRACK = 0;

function microseconds(): number {
  return Math.round(realTime() * 1e9) / 1e3;
}

class Recorder implements StepObserver {
  readonly #loop: LoopCore;
  readonly #fd: number;
  readonly #stopObserving: () => void;
  readonly #tracks = new WeakMap<Task<unknown>, { tid: number; name?: string }>();
  /** For each job that is queued, the arrow from what woke it. */
  readonly #wakeUps = new WeakMap<Job, { id: number; waitedFor: string | undefined }>();
  #buffer = "";
  #lastId = 0;
  #step: { tid: number; ts: number; name: string; args: object } | undefined;

  constructor(loop: LoopCore, path: string | URL) {
    this.#loop = loop;
    this.#fd = openSync(path, "w");
    this.#buffer = `{"traceEvents":[\n${this.#event({ ph: "M", name: "thread_name", tid: LOOP_TRACK, args: { name: "loop" } })}`;
    this.#stopObserving = loop.scheduler.observe(this);
    exitHooks.add(this.stop);
    loop.onClose(this.stop);
  }

  jobQueued(job: Job): void {
    if (taskOf(job) === undefined) return;
    const id = ++this.#lastId;
    this.#wakeUps.set(job, { id, waitedFor: job instanceof Strand ? job.blocker?.describe() : undefined });
    this.#emit({
      ph: "s",
      cat: "wake-up",
      name: "wake-up",
      id,
      tid: this.#step?.tid ?? LOOP_TRACK,
      ts: microseconds(),
    });
  }

  stepBegan(job: Job): void {
    const task = taskOf(job);
    const tid = task === undefined ? LOOP_TRACK : this.#trackOf(task);
    const name = task?.getName() ?? (job instanceof Handle ? job.toString() : "deadline" in job ? "timer" : "loop");
    const wakeUp = this.#wakeUps.get(job);
    const ts = microseconds();
    this.#step = { tid, ts, name, args: { waitedFor: wakeUp?.waitedFor, loopTime: this.#loop.facade.time() } };
    this.#wakeUps.delete(job);
    if (wakeUp !== undefined) this.#emit({ ph: "f", bp: "e", cat: "wake-up", name: "wake-up", id: wakeUp.id, tid, ts });
  }

  stepEnded(): void {
    if (this.#step !== undefined)
      this.#emit({ ph: "X", cat: "step", ...this.#step, dur: microseconds() - this.#step.ts });
    this.#step = undefined;
  }

  readonly stop = (): void => {
    if (!exitHooks.has(this.stop)) return;
    this.stepEnded();
    this.#buffer += "\n]}\n";
    this.#writeOut();
    this.#release();
  };

  #release(): void {
    if (!exitHooks.delete(this.stop)) return;
    this.#stopObserving();
    closeSync(this.#fd);
  }

  #trackOf(task: Task<unknown>): number {
    const track = this.#tracks.get(task) ?? { tid: ++this.#lastId };
    this.#tracks.set(task, track);
    const name = task.getName();
    if (track.name !== name) this.#emit({ ph: "M", name: "thread_name", tid: track.tid, args: { name } });
    track.name = name;
    return track.tid;
  }

  #event(fields: object): string {
    return JSON.stringify({ pid: process.pid, ...fields });
  }

  #emit(fields: object): void {
    this.#buffer += `,\n${this.#event(fields)}`;
    if (this.#buffer.length > BUFFER_LIMIT) this.#writeOut();
  }

  #writeOut(): void {
    const text = this.#buffer;
    this.#buffer = "";
    try {
      if (exitHooks.has(this.stop)) writeFileSync(this.#fd, text);
    } catch (exception) {
      this.#release();
      this.#loop.facade.callExceptionHandler({
        message: "The trace could not be written, so recording has stopped",
        exception,
      });
    }
  }
}

/**
 * Records each step and wake-up of a loop, by default the current one, to a file in the Trace Event format, for
 * Perfetto or Chrome. The file is complete after `stop()`, disposal, the loop's close or the process's exit. Code that
 * resumes from another library's promise is not a step of the loop, and is not shown.
 */
export function recordTrace(
  path: string | URL,
  options?: {
    /** The loop to record. By default, the current one. */
    loop?: EventLoop | null;
  } | null,
): Disposable & { stop(): void } {
  checkOptions("recordTrace", options, { loop: true });
  const loop = loopOrCurrent(options?.loop);
  loop.requireOpen();
  const { stop } = new Recorder(loop, path);
  return { stop, [Symbol.dispose]: stop };
}
