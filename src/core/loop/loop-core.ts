import { requireTime } from "../../base/duration.ts";
import { requireFunction, RuntimeError } from "../../base/errors.ts";
import { checkOptions } from "../../base/options.ts";
import { type Clock, keepProcessAlive } from "../../scheduler/clock.ts";
import { Scheduler } from "../../scheduler/scheduler.ts";
import { outsideScopes } from "../current.ts";
import { type Callback, Handle, TimerHandle } from "../handle.ts";
import { Debugger } from "../reports/debugger.ts";
import { Task, TASK_OPTIONS, type TaskFactory, type TaskOptions } from "../task.ts";
import type { Work } from "../work.ts";
import { armTidyUp, liveLoops } from "./exit.ts";
import type { EventLoop, LoopFacade } from "./loop-facade.ts";
import { Reporter } from "./reporter.ts";
import { TaskList } from "./task-list.ts";
import { Resources } from "./resources.ts";
import type { LoopObserver } from "./observer.ts";

/** The part of a loop that needs no I/O, and what `loop` means below `runtime/`. Programs never see it. */
export class LoopCore {
  /** For calling the methods that a program may have replaced. */
  readonly facade: LoopFacade;
  /** The same object, for handing to the program. */
  readonly publicLoop: EventLoop;
  readonly scheduler: Scheduler;
  readonly resources: Resources = new Resources(this);
  readonly reporter: Reporter = new Reporter(this);
  observer: LoopObserver | undefined = undefined;

  /** Held strongly until they are done. */
  readonly #tasks = new TaskList<Task<unknown>>();
  /** JavaScript has no hook for these, so the loop knows only those that the library itself iterates. */
  readonly #asyncGenerators = new Set<AsyncIterator<unknown>>();
  readonly #closers: (() => void)[] = [];
  readonly #ownLoopOption: { loop: EventLoop };
  #debugger: Debugger | undefined = undefined;
  #taskFactory: TaskFactory | undefined = undefined;
  #ambient = false;
  #shuttingDown = false;
  #closed = false;
  #outsideJobs = 0;

  constructor(publicLoop: EventLoop, clock: Clock) {
    this.facade = this.publicLoop = publicLoop;
    this.#ownLoopOption = { loop: publicLoop };
    this.scheduler = new Scheduler(clock, (exception) => {
      this.facade.callExceptionHandler({ message: "Exception in the event loop", exception });
    });
    this.tidyUpAtExit();
  }

  /** @internal */
  get tasks(): Omit<Readonly<TaskList<Task<unknown>>>, "add" | "delete"> {
    return this.#tasks;
  }

  get taskFactory(): TaskFactory | undefined {
    return this.#taskFactory;
  }

  get debugger(): Debugger | undefined {
    return this.#debugger;
  }

  get shuttingDown(): boolean {
    return this.#shuttingDown;
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** Jobs out on threads, which a virtual clock must wait for. */
  get outsideJobs(): number {
    return this.#outsideJobs;
  }

  requireOpen(): void {
    if (this.#closed) throw new RuntimeError("the event loop is closed: make a new one with run() or newEventLoop()");
  }

  requireStartable(): void {
    this.requireOpen();
    if (this.facade.isRunning())
      throw new RuntimeError("this event loop is already running: use createTask() to add work");
  }

  async runUntilStopped(): Promise<void> {
    this.requireStartable();
    const letProcessEnd = outsideScopes(keepProcessAlive);
    await new Promise<void>((resolve) => this.scheduler.start(resolve));
    letProcessEnd();
  }

  becomeAmbient(): void {
    this.#ambient = true;
    this.scheduler.start();
  }

  requestStop(): void {
    if (this.#ambient) throw new RuntimeError("the ambient loop always runs: use run() for a loop that can stop");
    this.scheduler.stop();
  }

  beginShutdown(): void {
    this.#shuttingDown = true;
  }

  close(): void {
    if (this.facade.isRunning())
      throw new RuntimeError("cannot close a running event loop: stop() it, and await its run");
    if (this.#closed) return;
    this.scheduler.flush();
    this.resources.destroyAll();
    for (const closer of this.#closers.splice(0).reverse()) closer();
    this.scheduler.close();
    for (const report of this.reporter.deferred) report.deliver();
    for (const task of this.#tasks) {
      this.facade.callExceptionHandler({ message: "Task was still pending when its loop closed", task });
    }
    this.facade.setDebug(false);
    this.#closed = true;
    liveLoops.delete(this);
  }

  /** Closers run last in, first out, after resources are destroyed. */
  onClose(closer: () => void): void {
    this.#closers.push(closer);
  }

  tidyUpAtExit(): void {
    armTidyUp();
    liveLoops.add(this);
  }

  queueCallback(callback: Callback, args: unknown[]): Handle {
    this.requireOpen();
    const handle = new Handle(this, callback, args);
    this.scheduler.enqueue(handle);
    return handle;
  }

  setTimer(when: number, callback: Callback, args: unknown[]): TimerHandle {
    this.requireOpen();
    const handle = new TimerHandle(this, requireTime(when), callback, args);
    this.scheduler.addTimer(handle);
    return handle;
  }

  /** Only for the public loop. Everything else calls `facade.createTask`. */
  makeTask<T>(work: Work<T>, options: TaskOptions | null | undefined): Task<T> {
    if (this.#taskFactory !== undefined) return this.#taskFactory(this.publicLoop, work, options ?? {});
    if (options == null) return new Task(work, this.#ownLoopOption);
    checkOptions("createTask", options, TASK_OPTIONS);
    return new Task(work, { ...options, loop: this.publicLoop });
  }

  useTaskFactory(factory: TaskFactory | undefined): void {
    if (factory !== undefined) requireFunction(factory, "a task factory");
    this.#taskFactory = factory;
  }

  holdTask(task: Task<unknown>): void {
    this.#tasks.add(task);
  }

  releaseTask(task: Task<unknown>): void {
    this.#tasks.delete(task);
  }

  holdAsyncGenerator(generator: AsyncIterator<unknown>): void {
    this.#asyncGenerators.add(generator);
  }

  releaseAsyncGenerator(generator: AsyncIterator<unknown>): void {
    this.#asyncGenerators.delete(generator);
  }

  /** Gives those that are held, and lets go of them. */
  takeAsyncGenerators(): AsyncIterator<unknown>[] {
    const generators = [...this.#asyncGenerators];
    this.#asyncGenerators.clear();
    return generators;
  }

  outsideJobBegan(): void {
    this.#outsideJobs++;
  }

  outsideJobEnded(): void {
    this.#outsideJobs--;
  }

  startDebugging(): void {
    if (!this.#closed) this.#debugger ??= new Debugger(this);
  }

  stopDebugging(): void {
    this.#debugger?.stop();
    this.#debugger = undefined;
  }
}
