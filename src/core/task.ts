import { Awaitable } from "./awaitable.ts";
import { creationSites } from "./reports/call-site.ts";
import { cancelFor } from "./cancellation/cause.ts";
import { warnSwallowed } from "./cancellation/watchdog.ts";
import { type Context, currentValues } from "./context.ts";
import { Coroutine, isGenerator } from "./coroutine.ts";
import {
  captureAsyncContext,
  currentScope,
  enterScope,
  inheritedScope,
  loopOrCurrent,
  type AsyncContext,
} from "./current.ts";
import { EnginePromise, react } from "../base/engine-promise.ts";
import { cancelledError, CancelledError, type CancelReason, escapeControls, RuntimeError } from "../base/errors.ts";
import type { ExceptionContext } from "./reports/exception-context.ts";
import { Future } from "./future.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import { cancelOnAbort } from "./cancellation/outside-signal.ts";
import { Scope } from "./scope.ts";
import { Strand } from "./strand.ts";
import { begin, isThenable, requireWork, type Work } from "./work.ts";
import type { LoopCore } from "./loop/loop-core.ts";
import type { EventLoop } from "./loop/loop-facade.ts";

/** The options of every call that makes a task. */
export interface TaskOptions {
  /** Shown in reports and task trees. By default `Task-1`, `Task-2` and so on. */
  name?: string | null;
  /** The context to run in. By default, a copy of the current one. */
  context?: Context | null;
  /** Run the work at once, up to its first wait, instead of in the next turn. */
  eagerStart?: boolean | null;
  /** Cancels the task when it aborts. */
  signal?: AbortSignal | null;
}

export const TASK_OPTIONS: OptionNames<TaskOptions> = { name: true, context: true, eagerStart: true, signal: true };

/** @internal In place of work, makes a task that does not run by itself. */
export const NO_WORK = (): void => {};
let tasksCreated = 0;

/**
 * Work that runs concurrently with its creator, and the future of its result.
 *
 * Cancelling a task that awaits another task, or a `Future`, cancels that too. `task.then(…)` is a wait like any other;
 * to only observe a task, use `addDoneCallback`. A task that cancels itself runs on until it has to wait. When a task,
 * timeout or group ends, the waits that it left behind belong to the nearest one that is still open, or to none.
 *
 * Returning a task from an async function awaits it, as returning a promise does. To pass it on, wrap it in an array or
 * an object.
 */
export class Task<T = unknown> extends Future<T> {
  /** @internal */
  readonly scope: Scope;
  /** @internal On the loop's clock; undefined until the first step. */
  startedAt: number | undefined = undefined;
  /** @internal Its neighbours in the loop's list. */
  older: Task<unknown> | undefined = undefined;
  /** @internal */
  newer: Task<unknown> | undefined = undefined;
  /** A number until it is asked for. */
  #name: string | number;
  #work: Work<unknown> | undefined;
  #asyncContext: AsyncContext | undefined = undefined;

  /** Prefer `createTask`, which respects the loop's task factory. */
  constructor(
    work: Work<T>,
    options?:
      | (TaskOptions & {
          /** The loop to run on. By default, the current one. */
          loop?: EventLoop | null;
        })
      | null,
  );
  /** @internal */
  constructor(work: Work<T>, options: TaskOptions & { loop: EventLoop }, scopeClass: typeof Scope);
  constructor(work: Work<T>, options?: (TaskOptions & { loop?: EventLoop | null }) | null, scopeClass = Scope) {
    requireWork(work, "createTask()");
    super(options);
    const { loop } = this;
    this.#name = options?.name == null ? ++tasksCreated : String(options.name);
    this.#work = work;
    this.scope = new scopeClass(loop, this, options?.context ?? currentValues());
    if (work === NO_WORK) return;

    loop.requireOpen();
    this.scope.begin();
    if (options?.signal != null) cancelOnAbort(options.signal, this);
    loop.holdTask(this);
    loop.debugger?.coroutineUsed(work);
    this.#asyncContext = captureAsyncContext();
    if (options?.eagerStart === true && loop.facade.isRunning()) this.run();
    else loop.scheduler.enqueue(this);
  }

  /** The name that it was given, or else one such as `Task-7`. */
  getName(): string {
    return typeof this.#name === "number" ? `Task-${this.#name}` : this.#name;
  }

  /** Changes the name that reports and task trees show. */
  setName(name: string): void {
    this.#name = String(name);
  }

  /** The context that holds its `ContextVar` values. */
  getContext(): Context {
    return this.scope.context;
  }

  /** The work that the task was given; `undefined` once it is done. */
  getCoro(): Work<unknown> | undefined {
    return this.#work;
  }

  /**
   * Asks the task to stop: each library wait that it has in progress throws `CancelledError`, or else its next one does.
   * The task may clean up, or even refuse. False if it was already done.
   */
  override cancel(message?: string | null): boolean {
    if (this.done()) return false;
    this.loop.observer?.taskCancelled(this.label(), message ?? undefined);
    this.scope.cancel(message ?? undefined, inheritedScope()?.task === this);
    return true;
  }

  /** @internal */
  cancelBecause(reason: CancelReason, message?: string): boolean {
    return cancelFor(this.scope.newCause(reason), () => this.cancel(message));
  }

  /** The cancellations asked for and not taken back, including those by the task's open timeouts and groups. */
  cancelling(): number {
    return this.scope.scopes().reduce((sum, scope) => sum + scope.requests, 0);
  }

  /** Takes back one cancellation, and gives the number left. Call it when you catch `CancelledError` and go on. */
  uncancel(): number {
    const cancelled = this.scope.scopes().find((scope) => scope.requests > 0);
    cancelled?.takeBackRequest();
    return this.cancelling();
  }

  /**
   * Where the task waits, innermost frame first, as `name (file:line:column)`; or where a failed task threw.
   * JavaScript cannot look into a suspended function at once, so a waiting task has frames only in debug mode.
   */
  getStack(
    options?: {
      /** The most frames to give. By default, all. */
      limit?: number | null;
    } | null,
  ): string[] {
    checkOptions("getStack", options, { limit: true });
    const frames = this.done() ? this.failureFrames() : this.loop.debugger?.whereIs(this)?.frames();
    return (frames ?? []).slice(0, options?.limit ?? undefined);
  }

  /** Writes what the task waits for, and `getStack()`, to `file` or to standard error. */
  printStack(
    options?: {
      /** The most frames to write. By default, all. */
      limit?: number | null;
      /** Where to write. `process.stderr` by default. */
      file?: { write(text: string): unknown } | null;
    } | null,
  ): void {
    checkOptions("printStack", options, { limit: true, file: true });
    const waits = this.waits().map((strand) => `  waits for ${strand.blocker!.describe()}\n`);
    const frames = this.getStack({ limit: options?.limit ?? null }).map((frame) => `    at ${frame}\n`);
    const hint = frames.length === 0 && !this.done() && !creationSites.has(this) ? "  (frames need debug mode)\n" : "";
    (options?.file ?? process.stderr).write(`${this.toString()}\n${waits.join("")}${frames.join("")}${hint}`);
  }

  /** Throws `RuntimeError`: a task's result is what its work returns. */
  override setResult(_result: T): never {
    throw new RuntimeError("a task gets its result from its work: return the value there");
  }

  /** Throws `RuntimeError`: a task's exception is what its work throws. */
  override setException(_exception: unknown): never {
    throw new RuntimeError("a task gets its exception from its work: throw it there, or use cancel()");
  }

  /** @internal */
  override label(): string {
    return `Task "${escapeControls(this.getName())}"`;
  }

  /** @internal What it waits for when it is at no library wait. */
  describeForeignWait(): string {
    return "a foreign promise";
  }

  /** @internal The task's library waits that are in progress. */
  waits(): Strand[] {
    return this.scope.waits();
  }

  /** @internal */
  override standIn(): () => Future<unknown> {
    return makeStandIn.bind(undefined, this.loop, this.getName());
  }

  /** @internal */
  override unretrievedContext(exception: unknown): ExceptionContext {
    return { message: "Task exception was never retrieved", exception, future: this, task: this };
  }

  /** @internal Ends it as cancelled, with no cleanup, if it is at no library wait. For code that can never resume. */
  endIfStranded(message: string): boolean {
    if (this.#work === undefined || this.#work === NO_WORK || this.waits().length > 0) return false;
    for (const scope of this.scope.scopes().reverse()) scope.cancellation?.end();
    this.scope.close();
    this.loop.releaseTask(this);
    this.#work = undefined;
    this.markCancelled(cancelledError(message, "shutdown"));
    return true;
  }

  /** @internal The first step. */
  run(): void {
    const asyncContext = this.#asyncContext!;
    this.#asyncContext = undefined;
    this.startedAt = this.loop.scheduler.turnTime;
    asyncContext.runInAsyncScope(Task.#begin, undefined, this);
  }

  // This and `#end` are static, as a `#` instance method would add 8 bytes to every task.
  static #begin(this: void, task: Task<unknown>): void {
    const { scope } = task;
    const cancellation = scope.overrideResult(undefined, true);
    if (cancellation !== undefined) {
      if (task.#work instanceof Coroutine) task.#work.close();
      return Task.#end(task, true, cancellation);
    }
    enterScope(scope);
    let result: unknown;
    try {
      result = begin(task.#work);
    } catch (error) {
      return Task.#end(task, true, error);
    }
    if (result instanceof Awaitable || isGenerator(result)) {
      const strand = new Strand(scope, Task.#driverReturned, Task.#driverThrew);
      scope.drivenBy(strand);
      if (result instanceof Awaitable) result.startOn(strand);
      else strand.drive(result);
    } else if (isThenable(result)) {
      const returned = Task.#asyncWorkEnded.bind(undefined, task, false);
      scope.markBody(react(EnginePromise.resolve(result), returned, Task.#asyncWorkEnded.bind(undefined, task, true)));
      task.loop.scheduler.pauseFor(task);
    } else {
      Task.#end(task, false, result);
    }
  }

  // A strand calls these as its own methods, which saves two closures a task.
  static #driverReturned(this: Strand, value: unknown): void {
    Task.#end(this.scope.task!, false, value);
  }

  static #driverThrew(this: Strand, error: unknown): void {
    Task.#end(this.scope.task!, true, error);
  }

  // The task is a bound argument: as a receiver, or in a closure, the stack of a later error would keep it alive.
  static #asyncWorkEnded(this: void, task: Task<unknown>, failed: boolean, value: unknown): void {
    Task.#end(task, failed, value);
    task.loop.scheduler.handBack(task);
  }

  static #end(this: void, task: Task<unknown>, failed: boolean, value: unknown): void {
    if (task.#work === undefined) return; // It has been ended as stranded.
    const { scope, loop } = task;
    const replacement = failed ? undefined : scope.overrideResult(value, true);
    const outcome = failed ? scope.interpret(value) : (replacement ?? value);
    const succeeded = !failed && replacement === undefined;
    if (succeeded && scope.requests > 0) warnSwallowed(scope);
    scope.close();
    loop.releaseTask(task);
    task.#work = undefined;
    if (succeeded) task.fulfil(outcome);
    else if (outcome instanceof CancelledError) task.markCancelled(outcome);
    else task.fail(outcome);
  }
}

function makeStandIn(loop: LoopCore, name: string): Task<unknown> {
  return new Task(NO_WORK, { loop: loop.publicLoop, name });
}

/** Runs `work` as a new task on the current loop, from the next turn. */
export function createTask<T>(work: Work<T>, options?: TaskOptions | null): Task<T> {
  return currentScope().loop.facade.createTask(work, options);
}

/** The running task; `undefined` in a callback or outside any task. */
export function currentTask(): Task<unknown> | undefined {
  const task = inheritedScope()?.task;
  return task?.done() === false ? task : undefined;
}

/** The tasks of a loop, by default the current one, that are not done. */
export function allTasks(loop?: EventLoop | null): Set<Task<unknown>> {
  return new Set(loopOrCurrent(loop).tasks);
}

/** For `loop.setTaskFactory`: makes the task for each call of `createTask`. */
export type TaskFactory = <T>(loop: EventLoop, work: Work<T>, options: TaskOptions) => Task<T>;

/** For `loop.setTaskFactory`: starts each task at once, unless it was given `eagerStart: false`. */
export const eagerTaskFactory: TaskFactory = (loop, work, options) =>
  new Task(work, { ...options, loop, eagerStart: options.eagerStart ?? true });
