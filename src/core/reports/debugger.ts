/** Debug mode. A loop has a `Debugger` only while the mode is on, and each hook is a `loop.debugger?.` call. */
import { type AsyncHook, createHook } from "node:async_hooks";
import { Latch } from "../latch.ts";
import { queueMicrotask, setTimeout } from "../../base/real-timers.ts";
import { CallSite, creationSites, debugging, waitSites } from "./call-site.ts";
import type { Cancellation } from "../cancellation/cancellation.ts";
import { isStuck } from "../cancellation/watchdog.ts";
import { realTime } from "../../scheduler/clock.ts";
import { inheritedScope, outsideScopes } from "../current.ts";
import { DeferredReport } from "./deferred-report.ts";
import { formatSeconds } from "../../base/duration.ts";
import type { CancelledError } from "../../base/errors.ts";
import type { ExceptionContext } from "./exception-context.ts";
import { Handle } from "../handle.ts";
import type { Job, StepObserver } from "../../scheduler/scheduler.ts";
import type { Scope } from "../scope.ts";
import { type Blocker, runningStrand, Strand } from "../strand.ts";
import { Task } from "../task.ts";
import type { LoopCore } from "../loop/loop-core.ts";

/** Shared by all loops, since a coroutine may be made under one and run by another. */
const neverAwaited = new WeakMap<object, DeferredReport>();

/** The task whose step `job` is, if any. */
export function taskOf(job: Job): Task<unknown> | undefined {
  return job instanceof Strand ? job.scope.task : job instanceof Task ? job : undefined;
}

export class Debugger implements StepObserver {
  /** The callback that is running, if any. */
  runningHandle: Handle | undefined;
  readonly #loop: LoopCore;
  readonly #stopObserving: () => void;
  readonly #foreignSteps: AsyncHook;
  readonly #lastWaits = new WeakMap<Task<unknown>, CallSite>();
  readonly #cancelledAt = new WeakMap<object, CallSite>();
  #step: { job: Job; began: number; site: CallSite | undefined } | undefined;
  #foreignStep: { id: number; task: Task<unknown>; began: number } | undefined;

  constructor(loop: LoopCore) {
    this.#loop = loop;
    this.#stopObserving = loop.scheduler.observe(this);
    // Code that resumes from a foreign promise is no job of the loop's, so Node's hooks time it.
    this.#foreignSteps = createHook({
      before: (id) => this.#foreignStepBegan(id),
      after: (id) => this.#foreignStepEnded(id),
    }).enable();
    debugging.loops++;
  }

  stop(): void {
    this.#stopObserving();
    this.#foreignSteps.disable();
    debugging.loops--;
  }

  stepBegan(job: Job): void {
    const site = job instanceof Strand ? this.#siteOf(job, job.blocker) : undefined;
    const task = taskOf(job);
    if (task !== undefined && site !== undefined) this.#lastWaits.set(task, site);
    this.runningHandle = job instanceof Handle ? job : undefined;
    this.#foreignStep = undefined;
    this.#step = { job, site, began: realTime() };
  }

  stepEnded(): void {
    const step = this.#step;
    this.#step = this.runningHandle = undefined;
    if (step === undefined) return;
    const { job, began, site } = step;
    const task = taskOf(job);
    if (task !== undefined) this.#reportSlowStep(task, began, site);
    else if (job instanceof Handle) this.reportIfSlow(`The ${job.toString()}`, began, { handle: job });
    else if (job instanceof Strand) this.reportIfSlow("Code", began, { waitTraceback: site?.format() });
  }

  reportIfSlow(who: string, began: number, details: Partial<ExceptionContext>): void {
    const duration = realTime() - began;
    if (duration < this.#loop.facade.slowCallbackDuration) return;
    const message = `${who} blocked the loop for ${formatSeconds(duration)}: split it up, or move it to toThread()`;
    // Queued, because Node ends the process if an async hook throws, and the handler is the user's.
    queueMicrotask(() => this.#loop.facade.callExceptionHandler({ message, duration, ...details }));
  }

  coroutineMade(coroutine: object): void {
    // Only the library makes these, in case it has to wait. In a bundle its frames look like the user's.
    if (coroutine instanceof Latch) return;
    const site = new CallSite();
    // Reading the stack makes it let go of the coroutine, which is the receiver of one of its frames.
    const sourceTraceback = site.format();
    // Nested library calls make coroutines with no frame of the user's; those are awaited where they are made.
    if (sourceTraceback === "") return;
    const context = {
      message: "A Coroutine was never awaited, so it did nothing: add await or yield*",
      sourceTraceback,
    };
    neverAwaited.set(coroutine, new DeferredReport(this.#loop, coroutine, constant(context)));
  }

  coroutineUsed(coroutine: object): void {
    neverAwaited.get(coroutine)?.withdraw();
  }

  /** The waits inside a generator coroutine have no frame of the user's, so they borrow the site of its `await`. */
  strandStarted(strand: Strand, coroutine: object): void {
    const site = waitSites.get(coroutine);
    if (site !== undefined) waitSites.set(strand, site);
  }

  /** The user's frames on the stack; or, deep in a library call that has waited, where that call was awaited. */
  usersSite(): CallSite {
    const here = new CallSite();
    const strand = runningStrand();
    return here.hasCaller() ? here : ((strand && waitSites.get(strand)) ?? here);
  }

  whereIs(task: Task<unknown>): CallSite | undefined {
    const [strand] = task.waits();
    return (strand && this.#siteOf(strand, strand.blocker)) ?? this.#lastWaits.get(task) ?? creationSites.get(task);
  }

  cancellationThrown(strand: Strand, blocker: Blocker, error: CancelledError): void {
    const site = this.#siteOf(strand, blocker);
    if (site === undefined) return;
    this.#cancelledAt.set(strand.scope.owner, site);
    error.stack = `${String(error)}\n${site.format()}`;
  }

  /** A cancelled task or an expired timeout has ended with a result. */
  cancellationSwallowed(scope: Scope): void {
    const site = this.#cancelledAt.get(scope.owner) ?? (scope.task && this.#lastWaits.get(scope.task));
    this.#loop.facade.callExceptionHandler({
      message: `${scope.task?.scope === scope ? scope.label() : "A timeout"} was cancelled, but a catch swallowed it: rethrow if isCancellation(error), or call uncancel()`,
      ...(scope.task && { task: scope.task }),
      waitTraceback: site?.format(),
    });
  }

  watchForStuck(cancellation: Cancellation): void {
    const { scope } = cancellation;
    const threshold = this.#loop.facade.slowCallbackDuration;
    const check = (): void => {
      if (!isStuck(cancellation)) return;
      const { task } = scope;
      this.#loop.facade.callExceptionHandler({
        message:
          `${task?.label() ?? "A scope"} was cancelled ${formatSeconds(threshold)} ago but is stuck on a foreign ` +
          "promise: pass currentSignal() to that call, or wrap it in cancellable()",
        ...(task && { task, waitTraceback: this.#lastWaits.get(task)?.format() }),
      });
    };
    if (threshold < 2 ** 31 / 1000) outsideScopes(() => setTimeout(check, threshold * 1000).unref());
  }

  #siteOf(strand: Strand, blocker: Blocker | undefined): CallSite | undefined {
    const site = blocker && waitSites.get(blocker);
    return site !== undefined && site.frames().length > 0 ? site : waitSites.get(strand);
  }

  #foreignStepBegan(id: number): void {
    if (this.#foreignStep !== undefined || this.#loop.scheduler.inBurst) return;
    const task = inheritedScope()?.task;
    if (task?.loop === this.#loop && !task.done()) this.#foreignStep = { id, task, began: realTime() };
  }

  #foreignStepEnded(id: number): void {
    const step = this.#foreignStep;
    if (step?.id !== id) return;
    this.#foreignStep = undefined;
    this.#reportSlowStep(step.task, step.began, this.#lastWaits.get(step.task));
  }

  #reportSlowStep(task: Task<unknown>, began: number, site: CallSite | undefined): void {
    this.reportIfSlow(`A step of ${task.label()}`, began, { task, waitTraceback: site?.format() });
  }
}

function constant(context: ExceptionContext): () => ExceptionContext {
  return () => context;
}
