import { creationSites } from "./reports/call-site.ts";
import { type Clock, keepProcessAlive } from "../scheduler/clock.ts";
import { copyContext } from "./context.ts";
import { callInScope } from "./current.ts";
import { Debugger } from "./reports/debugger.ts";
import type { DeferredReport } from "./reports/deferred-report.ts";
import { type Duration, requireTime, toSeconds } from "../base/duration.ts";
import { requireFunction, RuntimeError } from "../base/errors.ts";
import type { EventLoop } from "./event-loop-type.ts";
import { type ExceptionContext, formatContext, withTracebacks } from "./reports/exception-context.ts";
import { blankFuture, type Future } from "./future.ts";
import { Handle, TimerHandle } from "./handle.ts";
import { checkOptions } from "../base/options.ts";
import { Scheduler } from "../scheduler/scheduler.ts";
import { Scope } from "./scope.ts";
import { isSwitchedOn } from "../base/switches.ts";
import { Task, TASK_OPTIONS, type TaskFactory, type TaskOptions } from "./task.ts";
import type { Work } from "./work.ts";

export type ExceptionHandler = (loop: EventLoop, context: ExceptionContext) => unknown;

/** A server, transport, child or executor that its loop closes if its owner does not. */
export interface Resource {
  /** Stops whatever makes new tasks. */
  stopAccepting?(): void;
  /** Begins to close, losing nothing. The resource calls `loop.untrack` when it has. */
  shutDown(): void;
  /** Closes now, with no help from the loop. */
  destroy(): void;
  /** Kills what would outlive this process, which is about to end under `run()`. */
  killAtExit?(): void;
  /** Whether debug mode should report it when the loop has to close it. */
  leftOpen(): boolean;
  /** Whether it stays real in a simulation, so that closing it takes real time. */
  readonly outside?: boolean;
  /** Keeps `addReader` away from descriptors that the library is using. */
  ownsDescriptor?(fd: number): boolean;
  toString(): string;
}

/** Every loop of this thread that is open, or has something left to report. */
export const liveLoops = new Set<BaseLoop>();

/** Unlike listeners of `exit`, these also run when `run()` lets the process die of SIGINT, SIGTERM or SIGHUP. */
export const exitHooks = new Set<() => void>();

/** No step's failure stops the later ones, since those may be all that ends a child. */
export function tidyUpLoops(): void {
  for (const loop of liveLoops) attempt(() => loop.scheduler.flush());
  for (const hook of exitHooks) attempt(hook);
  // Last, because the user's exception handler may well call process.exit().
  for (const loop of liveLoops) for (const report of loop.deferredReports) attempt(() => report.deliver());
}

function attempt(step: () => void): void {
  try {
    step();
  } catch (exception) {
    console.error("%s", formatContext({ message: "Exception while tidying up at exit", exception }));
  }
}

let tidiesUpAtExit = false;

export function armTidyUp(): void {
  if (!tidiesUpAtExit) process.on("exit", tidyUpLoops);
  tidiesUpAtExit = true;
}

/** The part of the event loop that needs no I/O: callbacks, timers, tasks and error reports. */
export abstract class BaseLoop {
  /** In debug mode, a callback or task step that takes this many seconds is reported. */
  slowCallbackDuration = 0.1;

  /** @internal */
  readonly scheduler: Scheduler;
  /** @internal Held strongly until they are done. */
  readonly tasks = new Set<Task<unknown>>();
  /** @internal */
  readonly resources = new Set<Resource>();
  /** @internal JavaScript has no hook for these, so the loop knows only those that the library itself iterates. */
  readonly asyncGenerators = new Set<AsyncIterator<unknown>>();
  /** @internal */
  readonly deferredReports = new Set<DeferredReport>();
  /** @internal */
  debugger: Debugger | undefined = undefined;
  /** @internal */
  closed = false;
  /** @internal */
  shuttingDown = false;
  /** @internal Jobs out on threads, which a virtual clock must wait for. */
  outsideJobs = 0;
  /** @internal Called when the last resource has closed. */
  onResourcesClosed: (() => void) | undefined;

  readonly #closers: (() => void)[] = [];
  readonly #ownLoopOption = { loop: this as BaseLoop as EventLoop };
  #ambient = false;
  #taskFactory: TaskFactory | undefined;
  #exceptionHandler: ExceptionHandler | undefined;

  /** @internal */
  constructor(clock: Clock) {
    this.scheduler = new Scheduler(clock, (exception) => {
      this.callExceptionHandler({ message: "Exception in the event loop", exception });
    });
    this.tidyUpAtExit();
    if (isSwitchedOn("ASYNCIO_DEBUG")) this.setDebug(true);
  }

  /** Seconds that turns may follow each other before Node polls for I/O again. With 0 it polls after every turn. */
  get pollBudget(): number {
    return this.scheduler.budget;
  }

  set pollBudget(budget: Duration) {
    this.scheduler.budget = toSeconds(budget);
  }

  /** Seconds on a monotonic clock. */
  time(): number {
    return this.scheduler.clock.now();
  }

  isRunning(): boolean {
    return this.scheduler.running;
  }

  isClosed(): boolean {
    return this.closed;
  }

  /** Runs the loop, and keeps the process alive, until `stop()`. */
  async runForever(): Promise<void> {
    this.requireStartable();
    const letProcessEnd = keepProcessAlive();
    await new Promise<void>((resolve) => this.scheduler.start(resolve));
    letProcessEnd();
  }

  /** Stops the loop at the end of this turn. Callbacks not yet run wait for the next start. */
  stop(): void {
    if (this.#ambient) throw new RuntimeError("the ambient loop always runs: use run() for a loop that can stop");
    this.scheduler.stop();
  }

  /** Drops callbacks not yet run, destroys open resources and reports errors never retrieved. */
  close(): void {
    if (this.isRunning()) throw new RuntimeError("cannot close a running event loop: stop() it, and await its run");
    if (this.closed) return;
    this.scheduler.flush();
    for (const resource of this.resources) this.reportIfLeftOpen(resource);
    for (const resource of this.resources) resource.destroy();
    this.resources.clear();
    for (const closer of this.#closers.splice(0).reverse()) closer();
    this.scheduler.close();
    for (const report of this.deferredReports) report.deliver();
    for (const task of this.tasks) {
      this.callExceptionHandler({ message: "Task was still pending when its loop closed", task });
    }
    this.setDebug(false);
    this.closed = true;
    liveLoops.delete(this);
  }

  /** Calls `callback` in the next turn. Callbacks run in the order in which they were scheduled. */
  callSoon<Args extends unknown[]>(callback: (...args: Args) => unknown, ...args: Args): Handle {
    this.requireOpen();
    const handle = new Handle(this, callback, args);
    this.scheduler.enqueue(handle);
    return handle;
  }

  /** Calls `callback` after `delay`, never sooner. */
  callLater<Args extends unknown[]>(delay: Duration, callback: (...args: Args) => unknown, ...args: Args): TimerHandle {
    return this.callAt(this.time() + toSeconds(delay), callback, ...args);
  }

  /** Calls `callback` once `time()` has reached `when`. */
  callAt<Args extends unknown[]>(when: number, callback: (...args: Args) => unknown, ...args: Args): TimerHandle {
    this.requireOpen();
    const handle = new TimerHandle(this, requireTime(when), callback, args);
    this.scheduler.addTimer(handle);
    return handle;
  }

  createFuture<T = unknown>(): Future<T> {
    return blankFuture(this);
  }

  /** Runs `work` as a new task, from the next turn. */
  createTask<T>(work: Work<T>, options?: TaskOptions | null): Task<T> {
    const { loop } = this.#ownLoopOption;
    if (this.#taskFactory !== undefined) return this.#taskFactory(loop, work, options ?? {});
    if (options == null) return new Task(work, this.#ownLoopOption);
    checkOptions("createTask", options, TASK_OPTIONS);
    return new Task(work, { ...options, loop });
  }

  setTaskFactory(factory: TaskFactory | null | undefined): void {
    if (factory != null) requireFunction(factory, "a task factory");
    this.#taskFactory = factory ?? undefined;
  }

  getTaskFactory(): TaskFactory | undefined {
    return this.#taskFactory;
  }

  /** Every report that the library makes goes to this handler. `undefined` restores the default. */
  setExceptionHandler(handler: ExceptionHandler | null | undefined): void {
    if (handler != null) requireFunction(handler, "an exception handler");
    this.#exceptionHandler = handler ?? undefined;
  }

  getExceptionHandler(): ExceptionHandler | undefined {
    return this.#exceptionHandler;
  }

  /** Writes the report to standard error. */
  defaultExceptionHandler(context: ExceptionContext): void {
    console.error("%s", formatContext(context));
  }

  /** Reports to the handler. Never throws: if the handler does, the default one reports both. */
  callExceptionHandler(context: ExceptionContext): void {
    const handler = this.#exceptionHandler;
    context = withTracebacks(context, this.debugger?.runningHandle);
    if (handler === undefined) return this.#reportByDefault(context);
    const handlerFailed = (exception: unknown): void => {
      this.#reportByDefault(context);
      this.#reportByDefault({ message: "Exception in the exception handler, while it handled the above", exception });
    };
    try {
      const variables = (context.task ?? context.handle)?.getContext() ?? copyContext();
      const scope = new Scope(this, undefined, variables);
      const result = callInScope(scope, () => handler(this.#ownLoopOption.loop, context));
      if (result instanceof Promise) result.catch(handlerFailed);
    } catch (exception) {
      handlerFailed(exception);
    }
  }

  setDebug(enabled: boolean): void {
    if (enabled) {
      if (!this.closed) this.debugger ??= new Debugger(this);
    } else {
      this.debugger?.stop();
      this.debugger = undefined;
    }
  }

  getDebug(): boolean {
    return this.debugger !== undefined;
  }

  /** @internal */
  becomeAmbient(): void {
    this.#ambient = true;
    this.scheduler.start();
  }

  /** @internal */
  requireOpen(): void {
    if (this.closed) throw new RuntimeError("the event loop is closed: make a new one with run() or newEventLoop()");
  }

  /** @internal */
  requireStartable(): void {
    this.requireOpen();
    if (this.isRunning()) throw new RuntimeError("this event loop is already running: use createTask() to add work");
  }

  /** @internal Closers run last in, first out, after resources are destroyed. */
  onClose(closer: () => void): void {
    this.#closers.push(closer);
  }

  /** @internal */
  tidyUpAtExit(): void {
    armTidyUp();
    liveLoops.add(this);
  }

  /** @internal */
  track(resource: Resource): void {
    this.resources.add(resource);
    if (this.debugger !== undefined) creationSites.set(resource, this.debugger.usersSite());
  }

  /** @internal */
  untrack(resource: Resource): void {
    if (this.resources.delete(resource) && this.resources.size === 0) this.onResourcesClosed?.();
  }

  /** @internal */
  reportIfLeftOpen(resource: Resource): void {
    if (this.debugger === undefined || !resource.leftOpen()) return;
    const message = `${resource.toString()} was left open: close it, or declare it with await using`;
    this.callExceptionHandler({ message, transport: resource });
  }

  #reportByDefault(context: ExceptionContext): void {
    try {
      this.defaultExceptionHandler(context);
    } catch {
      console.error("asyncio-ts: %s (its details could not be printed)", context.message);
    }
  }
}
