import { cancelledError } from "../../base/errors.ts";
import { Future } from "../../core/future.ts";
import { BrokenExecutorError } from "../executor.ts";
import type { Outcome } from "../messages/messages.ts";
import type { RemoteWorker } from "../workers/remote-worker.ts";
import { unpackThrown } from "../messages/thrown.ts";
import { unpack } from "../messages/wire.ts";

/** A task on another loop. Cancelling it is a request, as for any task: it ends when that one does. */
export class RemoteTask extends Future<unknown> {
  readonly #worker: RemoteWorker;
  readonly #id: number;

  constructor(worker: RemoteWorker, id: number) {
    super();
    this.#worker = worker;
    this.#id = id;
    this.loop.outsideJobBegan();
  }

  override cancel(message?: string | null): boolean {
    if (!this.done()) this.#worker.send({ kind: "cancel", id: this.#id, message: message ?? undefined });
    return !this.done();
  }

  override describe(): string {
    return "a task of a LoopPool";
  }

  conclude(outcome: Outcome | BrokenExecutorError): void {
    this.loop.outsideJobEnded();
    if (outcome instanceof BrokenExecutorError) this.fail(outcome);
    else if (outcome.kind === "returned") this.fulfil(unpack(outcome.result)[0]);
    else if (outcome.kind === "threw") this.fail(unpackThrown(outcome.error));
    else this.markCancelled(cancelledError(outcome.message));
  }
}
