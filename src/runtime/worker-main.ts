/** The entry point of a pool's thread or process: a `run()` that turns its parent's messages into tasks. */
import { setTimeout } from "node:timers/promises";
import { isMainThread, workerData } from "node:worker_threads";
import { getRunningLoop } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { keepLedger } from "../drivers/linux/ledger.ts";
import { callbackSurroundings } from "../io/base-transport.ts";
import { type AnyFunction, loadJob, whenImportsDone } from "../threads/job.ts";
import type { FromWorker, Send, ToWorker, WorkerSettings } from "../threads/messages.ts";
import { ServiceHost } from "../threads/service-host.ts";
import { TaskHost } from "../threads/task-host.ts";
import { packThrown, unpack } from "../threads/wire.ts";
import { cancellable } from "../tasks/bridge.ts";
import { run } from "./runner.ts";

const { port, ledger, driver } = (isMainThread ? {} : workerData) as WorkerSettings;

const send: Send<FromWorker> = (message, transferList) => {
  if (port !== undefined) port.postMessage(message, transferList);
  else if (process.connected) process.send!({ asyncio: message }, undefined, undefined, () => {});
};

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

  (port ?? process).on(
    "message",
    (message: ToWorker) => loop.isClosed() || surroundings.runInAsyncScope(handle, undefined, message),
  );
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
