import { RuntimeError } from "../../base/errors.ts";
import type { Task } from "../../core/task.ts";
import type { Work } from "../../core/work.ts";
import type { Outcome, Send } from "../messages/messages.ts";
import type { Thrown } from "../messages/thrown.ts";
import { cloneFailure, pack, type Transferable } from "../messages/wire.ts";
import type { LoopCore } from "../../core/loop/loop-core.ts";

/** The way back to whoever asked for the tasks. */
export interface ReturnPath {
  readonly send: Send<Outcome>;
  readonly packThrown: (thrown: unknown) => Thrown;
}

/** Runs tasks for another thread, and sends it their outcomes. */
export class TaskHost {
  readonly #loop: LoopCore;
  readonly #send: Send<Outcome>;
  readonly #packThrown: (thrown: unknown) => Thrown;
  readonly #tasks = new Map<number, Task<unknown>>();
  readonly #cancelled = new Set<number>();
  readonly #shutdownIsFailure: boolean;

  /** With `shutdownIsFailure`, a task that the loop cancels on its way out fails, so that its caller learns why. */
  constructor(loop: LoopCore, { send, packThrown }: ReturnPath, shutdownIsFailure: boolean) {
    this.#loop = loop;
    this.#send = send;
    this.#packThrown = packThrown;
    this.#shutdownIsFailure = shutdownIsFailure;
  }

  start(id: number, work: Work<unknown>, name: string, eagerStart: boolean): void {
    let task: Task<unknown>;
    try {
      task = this.#loop.facade.createTask(work, { name, eagerStart });
    } catch (error) {
      return this.#fail(id, error); // From a task factory.
    }
    if (task.done()) return this.#reply(id, task);
    this.#tasks.set(id, task);
    task.watch({ wake: () => this.#reply(id, task) });
  }

  has(id: number): boolean {
    return this.#tasks.has(id);
  }

  cancel(id: number, message: string | undefined): void {
    if (this.#tasks.get(id)?.cancel(message)) this.#cancelled.add(id);
  }

  #reply(id: number, task: Task<unknown>): void {
    const value = task.outcome();
    const wanted = this.#cancelled.delete(id);
    this.#tasks.delete(id);
    if (task.failed()) return this.#fail(id, value);
    if (task.cancelled()) {
      if (wanted || !this.#shutdownIsFailure || !this.#loop.shuttingDown) {
        return this.#send({ kind: "cancelled", id, message: (value as Error).message });
      }
      return this.#fail(id, new RuntimeError(`the loop closed before ${task.label()} was done`));
    }
    try {
      const transferList: Transferable[] = [];
      this.#send({ kind: "returned", id, result: pack([value], transferList) }, transferList);
    } catch (error) {
      this.#fail(id, cloneFailure(`the result of ${task.label()}`, error));
    }
  }

  #fail(id: number, error: unknown): void {
    this.#send({ kind: "threw", id, error: this.#packThrown(error) });
  }
}
