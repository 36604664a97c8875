import { type Cancellation, repeatAt } from "../core/cancellation/cancellation.ts";
import { cancelFor, type Cause } from "../core/cancellation/cause.ts";
import { spawning } from "../core/cancellation/deadline.ts";
import { StrayCancellation } from "../core/cancellation/provenance.ts";
import { absorbUnhandledCancellations } from "../core/cancellation/unhandled.ts";
import { Coroutine, withBody } from "../core/coroutine.ts";
import { inheritedScope } from "../core/current.ts";
import { CancelledError, type CancelReason, ExceptionGroup, RuntimeError } from "../base/errors.ts";
import { blankFuture, type Future } from "../core/future.ts";
import { Latch } from "../core/latch.ts";
import { currentStrand, refusal, type Steps } from "../core/strand.ts";
import type { Task, TaskOptions } from "../core/task.ts";
import { begin, perform, requireWork, type Work } from "../core/work.ts";
import { BlockScope } from "./block-scope.ts";
import { Children } from "./children.ts";
import { despiteGrace } from "./uncancellable.ts";

class GroupScope extends BlockScope {
  readonly children = new Children(this);

  /** Children are cancelled when the body has ended, but an overdue deadline does not wait for that. */
  override propagate(cancellation: Cancellation): void {
    super.propagate(cancellation);
    if (cancellation.cause.overdue) this.cancelChildren(cancellation.cause);
  }

  cancelChildren(cause: Cause): void {
    cancelFor(cause, () => {
      for (const child of this.children) child.cancel();
    });
  }
}

/** What the body of a `taskGroup` is given. */
export class TaskGroup {
  readonly #scope = new GroupScope("a task group");
  /** @internal */
  readonly children = this.#scope.children;
  /** @internal */
  readonly errors: unknown[] = [];
  /** Children that have not said they are ready, with the futures that their `start` calls wait for. */
  #starting: Map<Task<unknown>, Future<never>> | undefined;
  #allEnded: Latch | undefined;
  #bodyEnded = false;
  /** Set once they have been. */
  #childrenCancelled: Cause | undefined = undefined;
  #cancelCalled = false;

  /** @internal */
  constructor() {}

  /** Runs `work` as a child of the group. */
  createTask<T>(work: Work<T>, options?: TaskOptions | null): Task<T> {
    return this.spawn(work, options, this.childEnded);
  }

  /** @internal `ended` must call `childEnded`. */
  spawn<T>(work: Work<T>, options: TaskOptions | null | undefined, ended: (child: Task<T>) => void): Task<T> {
    const over = this.#bodyEnded && this.children.size === 0;
    if (over || (this.#childrenCancelled && !this.#cancelCalled)) {
      if (work instanceof Coroutine) work.close();
      if (!over) throwIfDue();
      throw new RuntimeError(`this task group ${over ? "has ended" : "is shutting down"}, so it takes no new tasks`);
    }
    spawning.scope = this.#scope;
    spawning.work = work;
    const child = this.#scope.loop.facade.createTask(
      work,
      this.#cancelCalled ? { ...options, eagerStart: false } : options,
    );
    spawning.scope = spawning.work = undefined;
    this.children.adopt(child, ended);
    if (this.#childrenCancelled) cancelFor(this.#childrenCancelled, () => child.cancel());
    return child;
  }

  /**
   * Runs `work` as a child, and waits until it calls the function that it is given. Gives that call's argument.
   * An error from before that call is thrown here, and does not fail the group.
   *
   * If cancelled: the child is cancelled, and the group waits for it.
   */
  start<T = void>(
    work: (ready: (value: T) => void) => Steps<unknown> | PromiseLike<unknown>,
    options?: TaskOptions | null,
  ): Coroutine<T> {
    return withBody("start", this.#start(work, options));
  }

  /** Cancels the children and the body, and lets the group end without an error. An interrupted body gives `undefined`. */
  cancel(): void {
    if (!this.#scope.open || this.#childrenCancelled) return;
    this.#cancelCalled = true;
    this.#cancelEverything("cancel", inheritedScope()?.nearestOpen() === this.#scope);
  }

  /** @internal Gives the body's result, unless `errors` has any. */
  *run<T>(body: Work<T, [TaskGroup]>): Steps<T> {
    const scope = this.#scope;
    let result: T | undefined;
    let cancellation: CancelledError | undefined;
    let bodyFailure: [unknown] | undefined;
    if (currentStrand().mustRefuse) yield* refusal();
    scope.enter();
    try {
      result = yield* perform(body, this);
      // A group that was told to stop keeps its body's result.
      cancellation = scope.overrideResult(this.#cancelCalled ? undefined : result);
    } catch (error) {
      const outcome = scope.interpret(error);
      if (outcome instanceof CancelledError) cancellation = outcome;
      else bodyFailure = [outcome];
    }
    if (cancellation !== undefined || bodyFailure !== undefined)
      this.#cancelChildren(bodyFailure ? "failure" : "cancel");
    this.#bodyEnded = true;
    while (this.children.size > 0) {
      try {
        yield* despiteGrace((this.#allEnded = new Latch(this.#describe, this.children)));
      } catch (error) {
        cancellation ??= error as CancelledError;
        this.#cancelChildren("cancel");
      }
    }
    const endsQuietly = this.#cancelCalled && !scope.cancelledFromOutside();
    scope.leave();

    if (bodyFailure !== undefined) this.errors.push(...bodyFailure);
    const outer = scope.holder?.nearestOpen();
    if (this.errors.length === 0 && cancellation !== undefined && !endsQuietly) throw cancellation;
    if (this.errors.length > 0 && outer !== undefined) repeatAt(outer);
    return result as T;
  }

  *#start<T>(work: (ready: (value: T) => void) => unknown, options: TaskOptions | null | undefined): Steps<T> {
    requireWork(work, "start()");
    const started = blankFuture<T>(this.#scope.loop);
    let announced = false;
    const ready = (value: T): void => {
      if (announced) throw new RuntimeError("a task can say that it is ready only once");
      announced = true;
      if (!started.done()) started.fulfil(value);
    };
    const child = this.createTask(() => begin(work, ready), options);
    (this.#starting ??= new Map()).set(child, started);
    try {
      return yield* started;
    } catch (error) {
      cancelFor(currentStrand().scope.nearestOpen()?.cancellation?.cause, () => child.cancel());
      throw error;
    } finally {
      this.#starting.delete(child);
    }
  }

  readonly #describe = (): string => `its task group, ${this.children.size} running`;

  /** @internal */
  readonly childEnded = (child: Task<unknown>): void => {
    if (this.children.size === 0) this.#allEnded?.open();
    const started = this.#starting?.get(child);
    if (started?.done() === false) {
      if (child.failed()) started.fail(child.exception());
      else if (child.cancelled() && this.#childrenCancelled) started.cancel();
      else started.fail(new RuntimeError(`${child.label()} ended before it said that it was ready`));
    } else if (child.failed()) {
      const error = child.exception();
      // A child that awaits one of the body's promises can get the group's cancellation before the group cancels it.
      if (error instanceof StrayCancellation && this.#scope.cancelling() > 0) return;
      this.errors.push(error);
      if (!this.#childrenCancelled) this.#cancelEverything("failure", false);
    }
  };

  #cancelEverything(reason: CancelReason, byItself: boolean): void {
    this.#cancelChildren(reason);
    cancelFor(this.#childrenCancelled, () => this.#scope.cancel(undefined, byItself));
  }

  /** `reason` applies unless the group has itself been cancelled. */
  #cancelChildren(reason: CancelReason): void {
    if (this.#childrenCancelled) return;
    const scope = this.#scope;
    this.#childrenCancelled = scope.cancellation?.inForce === true ? scope.cancellation.cause : scope.newCause(reason);
    scope.cancelChildren(this.#childrenCancelled);
  }
}

/** Code that was cancelled during a foreign promise could not know, so it gets the cancellation and no usage error. */
function throwIfDue(): void {
  const cancellation = inheritedScope()?.nearestOpen()?.cancellation;
  if (cancellation?.pending !== true || !cancellation.prompt) return;
  const error = cancellation.newError();
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it only marks a place in the stack
  cancellation.thrownBy(TaskGroup.prototype.createTask);
  absorbUnhandledCancellations();
  throw error;
}

function* runGroup<T>(body: Work<T, [TaskGroup]>): Steps<T> {
  requireWork(body, "taskGroup()");
  const group = new TaskGroup();
  const result = yield* group.run(body);
  const { errors } = group;
  if (errors.length === 0) return result;
  throw new ExceptionGroup(errors, `${errors.length} unhandled error${errors.length > 1 ? "s" : ""} in a task group`);
}

/**
 * Runs `body`, then waits for every task that it added to the group. If the body or a child fails, the rest are
 * cancelled, and all the errors are thrown as one `ExceptionGroup`.
 *
 * If cancelled: cancels the body and the children, and waits for them.
 */
export function taskGroup<T>(body: Work<T, [group: TaskGroup]>): Coroutine<T> {
  return withBody("taskGroup", runGroup(body));
}
