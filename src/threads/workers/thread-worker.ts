import { closeSync } from "node:fs";
import { pathToFileURL } from "node:url";
import workerThreads, { type MessagePort, type ResourceLimits, type Worker } from "node:worker_threads";
import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { realTime } from "../../scheduler/clock.ts";
import { outsideScopes } from "../../core/current.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import { type KillGuard, mayKill, newKillGuard, KILL_DELAY_MS } from "../../drivers/system/kill-guard.ts";
import {
  descriptorsIn,
  mappingsIn,
  newDescriptorTable,
  type DescriptorTable,
} from "../../drivers/system/descriptor-tracker.ts";
import { loadSyscalls } from "../../drivers/system/syscalls.ts";
import type { BrokenExecutorError } from "../executor.ts";
import { killChildren, newChildList, reap } from "./job-children.ts";
import { newBacklog, type Output, pause, print } from "./job-output.ts";
import { flatten, type FromWorker, type ToWorker, unflattenReply, type WorkerSettings } from "../messages/messages.ts";
import type { Transferable } from "../messages/wire.ts";
import {
  dispatch,
  workerEntry,
  type RemoteWorker,
  type StartWorker,
  workerEnded,
  type WorkerEvents,
} from "./remote-worker.ts";
import { takeMessage, unreadable } from "../messages/lost-calls.ts";
import { armTidyUp, exitHooks } from "../../core/loop/exit.ts";

/** Node ignores any other, which would leave the thread with no limit. */
const LIMITS: OptionNames<ResourceLimits> = {
  maxYoungGenerationSizeMb: true,
  maxOldGenerationSizeMb: true,
  codeRangeSizeMb: true,
  stackSizeMb: true,
};

class ThreadWorker implements RemoteWorker {
  readonly trackDescriptor: ((fd: number) => void) | undefined;
  readonly #events: WorkerEvents;
  readonly #worker: Worker;
  /** A port of our own, so that a job may use parentPort as it likes. */
  readonly #port: MessagePort;
  readonly #sentCount = new Int32Array(new SharedArrayBuffer(4));
  readonly #backlog = newBacklog();
  readonly #children = newChildList();
  readonly #guard: KillGuard = newKillGuard();
  readonly #descriptorTable: DescriptorTable | undefined;
  #killTimer: NodeJS.Timeout | undefined;
  #crash: BrokenExecutorError | undefined;

  constructor(events: WorkerEvents, resourceLimits: ResourceLimits | undefined, driver: WorkerSettings["driver"]) {
    const { port1, port2 } = new workerThreads.MessageChannel();
    // Any other thread may be terminated, and its workers with it, and nobody would be left to close their descriptors.
    const descriptorTable = workerThreads.isMainThread ? newDescriptorTable() : undefined;
    const workerData: WorkerSettings = {
      port: port2,
      sentCount: this.#sentCount,
      backlog: this.#backlog,
      children: this.#children,
      guard: this.#guard,
      descriptorTable,
      driver,
    };
    // Evaluated, because a file as entry point is refused when the parent was started with --input-type.
    const source = `import(${JSON.stringify(pathToFileURL(workerEntry()).href)})`;
    this.#worker = new workerThreads.Worker(source, { eval: true, workerData, transferList: [port2], resourceLimits });
    this.#events = events;
    this.#port = port1;
    this.#descriptorTable = descriptorTable;
    this.trackDescriptor = descriptorTable && ((fd) => void (descriptorTable.descriptors[fd] = 1));
    port1.on("message", this.#received).on("messageerror", (error) => this.#received(unreadable(error)));
    port1.unref();
    this.#worker.on("error", this.#crashed).once("exit", this.#exited).unref();
    armTidyUp();
    exitHooks.add(this.#beforeExit);
  }

  send(message: ToWorker, transferList?: Transferable[]): void {
    this.#port.postMessage(flatten(message), transferList);
    Atomics.add(this.#sentCount, 0, 1);
    Atomics.notify(this.#sentCount, 0);
  }

  keepProcessAlive(on: boolean): void {
    if (on) this.#worker.ref();
    else this.#worker.unref();
  }

  kill(): void {
    if (this.#killTimer !== undefined) return;
    const began = realTime();
    const attempt = (): void => {
      // It polls, because the thread must keep seeing how long the kill has been put off.
      if (mayKill(this.#guard, (realTime() - began) * 1000)) void this.#worker.terminate();
      else this.#killTimer = outsideScopes(() => setTimeout(attempt, 1));
    };
    attempt();
  }

  readonly #received = (flat: unknown): void => {
    const message = unflattenReply(flat) as FromWorker | Output;
    if (message.kind === "output") print(message, this.#backlog);
    else dispatch(message, this, this.#events);
  };

  readonly #crashed = (error: NodeJS.ErrnoException): void => {
    const outOfMemory = error?.code === "ERR_WORKER_OUT_OF_MEMORY";
    const how = outOfMemory ? "ran out of memory: raise resourceLimits" : `crashed: ${String(error)}`;
    this.#crash = workerEnded(how, error);
  };

  readonly #exited = (code: number): void => {
    clearTimeout(this.#killTimer);
    for (let last; (last = takeMessage(this.#port)) !== undefined;) this.#received(last.message);
    exitHooks.delete(this.#beforeExit);
    this.#port.close();
    if (this.#descriptorTable !== undefined) release(this.#descriptorTable);
    killChildren(this.#children).forEach(reap);
    this.#events.exit(this.#crash ?? workerEnded(`exited with code ${code}`));
  };

  /** Node is about to terminate the thread. Leaks no longer matter, but an abort, orphans and lost output would. */
  readonly #beforeExit = (): void => {
    for (let waited = KILL_DELAY_MS.importing; !mayKill(this.#guard, waited); waited++) pause(1);
    killChildren(this.#children);
    // Only what has been sent so far, since the thread may be printing without end.
    for (let left = Atomics.load(this.#backlog, 0); left > 0;) {
      const message = takeMessage(this.#port)?.message as FromWorker | Output | undefined;
      if (message === undefined) return;
      if (message.kind === "output") left -= print(message, undefined);
    }
  };
}

/** Descriptors first: loading koffi needs one, and they may have run out. */
function release(descriptorTable: DescriptorTable): void {
  for (const fd of descriptorsIn(descriptorTable)) {
    try {
      closeSync(fd);
    } catch {
      // The job closed it by other means.
    }
  }
  for (const mapping of mappingsIn(descriptorTable)) loadSyscalls()?.munmap(...mapping);
}

export function threadStarter(
  resourceLimits: ResourceLimits | undefined,
  driver?: WorkerSettings["driver"],
): StartWorker {
  checkOptions("resourceLimits", resourceLimits, LIMITS);
  return (events) => outsideScopes(() => new ThreadWorker(events, resourceLimits, driver));
}
