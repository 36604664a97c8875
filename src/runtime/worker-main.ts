/** The entry point of a pool's thread or process: a `run()` that turns its parent's messages into tasks. */
import workerThreads from "node:worker_threads";
import { delay } from "../base/real-timers.ts";
import { realTime } from "../scheduler/clock.ts";
import { getRunningLoop } from "../core/current.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { perform } from "../core/work.ts";
import { callbackAsyncContext } from "../transports/base-transport.ts";
import { launchChildrenWith } from "../processes/spawn.ts";
import { type AnyFunction, loadJob, whenImportsDone } from "../threads/job.ts";
import type { WorkerSettings } from "../threads/messages/messages.ts";
import { type FromParent, linkProcess, linkThread } from "../threads/workers/parent-link.ts";
import { findUnknownCalls } from "../threads/messages/lost-calls.ts";
import { ServiceHost } from "../threads/loop-pool/service-host.ts";
import { TaskHost } from "../threads/workers/task-host.ts";
import { unpack } from "../threads/messages/wire.ts";
import { abandonable } from "../tasks/ensure-future.ts";
import { watchFutures } from "../tasks/wait.ts";
import { run } from "./runner.ts";
import { coreOf } from "../core/loop/loop-facade.ts";

const settings = workerThreads.isMainThread ? undefined : (workerThreads.workerData as WorkerSettings);
const parent = settings === undefined ? linkProcess() : linkThread(settings);
const { send, packThrown } = parent;
launchChildrenWith(parent.launch);

/** Seconds for which quick jobs may follow each other before Node's own loop gets a turn. */
const LONGEST_STREAK = 0.005;

function* callOnceLoaded(loading: Promise<AnyFunction>, args: never[]): Steps<unknown> {
  const job = yield* abandonable(loading);
  return yield* perform(() => job(...args));
}

function* serveParent(): Steps<void> {
  const loop = coreOf(getRunningLoop());
  const asyncContext = callbackAsyncContext(loop);
  const tasks = new TaskHost(loop, parent, false);
  const services = new Map<number, ServiceHost>();
  const stopped = new Latch(() => "its pool to shut down");
  loop.reporter.setHandler((_loop, context) => {
    send({
      kind: "report",
      message: context.message,
      exception: "exception" in context ? packThrown(context.exception) : undefined,
    });
  });

  function handle(message: FromParent): void {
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
      case "unreadable":
        return send(message);
      case "pendingCalls":
        return send(findUnknownCalls(tasks, message));
      case "stop":
        return stopped.open();
      case "serve": {
        const service = new ServiceHost(loop, send, message.service, message);
        services.set(message.service, service);
        return tasks.start(message.id, service.prepare(), message.job.exportName, true);
      }
      case "retire":
        services.get(message.service)?.retire();
        return void services.delete(message.service);
      default:
        return services.get(message.service)?.handle(message);
    }
  }

  parent.listen((first) => {
    const until = realTime() + LONGEST_STREAK;
    for (let message: FromParent | undefined = first; message !== undefined && !loop.closed;) {
      asyncContext.runInAsyncScope(handle, undefined, message);
      const idle = loop.tasks.size === 1 && loop.resources.size === 0 && services.size === 0 && loop.scheduler.idle;
      message = message.kind === "call" && idle && realTime() < until ? parent.nextIfSoon() : undefined;
    }
  });
  yield* stopped;
  // Before run() cancels every task, since a request may need the others.
  const finishing = [...services.values()].filter((service) => service.servesHttp);
  yield* watchFutures(finishing.map((service) => loop.facade.createTask(service.finishRequests())));
}

await run(serveParent, { driver: settings?.driver, handleSignals: false });
await Promise.race([whenImportsDone(), delay(1000)]);
parent.exit();
