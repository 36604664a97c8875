/** The entry point of a pool's thread or process: a `run()` that turns its parent's messages into tasks. */
import { setTimeout } from "node:timers/promises";
import { isMainThread, receiveMessageOnPort, workerData } from "node:worker_threads";
import { realTime } from "../core/clock.ts";
import { getRunningLoop } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { keepLedger } from "../drivers/linux/ledger.ts";
import { callbackSurroundings } from "../io/base-transport.ts";
import { type AnyFunction, loadJob, whenImportsDone } from "../threads/job.ts";
import {
  flatten,
  type FromWorker,
  type Send,
  type ToWorker,
  unflattenCall,
  type WorkerSettings,
} from "../threads/messages.ts";
import { ServiceHost } from "../threads/service-host.ts";
import { TaskHost } from "../threads/task-host.ts";
import { packThrown, unpack } from "../threads/wire.ts";
import { cancellable } from "../tasks/bridge.ts";
import { run } from "./runner.ts";

const { port, ledger, doorbell, driver } = (isMainThread ? {} : workerData) as WorkerSettings;

const send: Send<FromWorker> = (message, transferList) => {
  if (port !== undefined) port.postMessage(flatten(message), transferList);
  else if (process.connected) process.send!({ asyncio: message }, undefined, undefined, () => {});
};

/** Seconds for which quick jobs may follow each other before Node's own loop gets a turn. */
const LONGEST_STREAK = 0.005;
/** Longer than a 4 ms kernel tick: at 0.5, small jobs lose a fifth of their rate. Timers that jobs left wait this long too. */
const PATIENCE_MS = 5;

/** With nothing else to do, a thread waits briefly on a futex, which wakes it sooner than a message event does. */
function nextMessageIfSoon(): ToWorker | undefined {
  if (port === undefined) return undefined;
  const rings = Atomics.load(doorbell!, 0);
  const ready = receiveMessageOnPort(port);
  if (ready === undefined) Atomics.wait(doorbell!, 0, rings, PATIENCE_MS);
  const next = ready ?? receiveMessageOnPort(port);
  return next && unflattenCall(next.message);
}

function* callOnceLoaded(loading: Promise<AnyFunction>, args: never[]): Steps<unknown> {
  const job = yield* cancellable(loading);
  return yield* perform(() => job(...args));
}

function* serveParent(): Steps<void> {
  const loop = getRunningLoop();
  const surroundings = callbackSurroundings(loop);
  const tasks = new TaskHost(loop, send, false);
  const services = new Map<number, ServiceHost>();
  const stopped = new Latch(() => "its pool to shut down");
  loop.setExceptionHandler((_loop, context) => {
    send({
      kind: "report",
      message: context.message,
      exception: "exception" in context ? packThrown(context.exception) : undefined,
    });
  });

  function handle(message: ToWorker): void {
    switch (message.kind) {
      case "call": {
        const work = (): unknown => {
          const job = loadJob(message.job);
          const args = unpack(message.args) as never[];
          return job instanceof Promise ? callOnceLoaded(job, args) : job(...args);
        };
        return tasks.start(message.id, work, message.job.exportName, true);
      }
      case "cancel":
        return tasks.cancel(message.id, message.message);
      case "stop":
        return stopped.open();
      case "serve": {
        const service = new ServiceHost(loop, send, message.service);
        services.set(message.service, service);
        return tasks.start(message.id, service.prepare(message), message.job.exportName, true);
      }
      case "retire":
        return void services.delete(message.service);
      default:
        return services.get(message.service)?.handle(message);
    }
  }

  (port ?? process).on("message", (first: unknown) => {
    const until = realTime() + LONGEST_STREAK;
    for (let message: ToWorker | undefined = unflattenCall(first); message !== undefined && !loop.isClosed();) {
      surroundings.runInAsyncScope(handle, undefined, message);
      const idle = loop.tasks.size === 1 && loop.resources.size === 0 && services.size === 0 && loop.scheduler.idle;
      message = message.kind === "call" && idle && realTime() < until ? nextMessageIfSoon() : undefined;
    }
  });
  if (port === undefined) {
    process.on("disconnect", () => stopped.open());
    process.on("SIGINT", () => {}); // Ctrl-C reaches the whole process group, and it is for the parent to act on.
    if (!process.connected) stopped.open();
  }
  yield* stopped;
}

keepLedger(ledger);
await run(serveParent, { driver, handleSignals: false });
await Promise.race([whenImportsDone(), setTimeout(1000)]);
// Timers and sockets that jobs left with Node must not keep the worker alive.
if (port === undefined && process.connected) process.send!({}, undefined, undefined, () => process.exit());
else process.exit();
