/** A worker's end of the connection to its pool. */
import type { ChildProcess } from "node:child_process";
import type { MessagePort } from "node:worker_threads";
import { useKillGuard, unkillable } from "../../drivers/system/kill-guard.ts";
import { useDescriptorTable } from "../../drivers/system/descriptor-tracker.ts";
import { cloneAcrossProcesses, type Envelope, seal, unseal } from "../messages/envelope.ts";
import { startListed } from "./job-children.ts";
import { sendOutputTo, writeOutputAtOnce } from "./job-output.ts";
import { watchParent } from "./parent-pipe.ts";
import {
  flatten,
  type FromWorker,
  type Send,
  type ToWorker,
  unflattenCall,
  type Unreadable,
  type WorkerSettings,
} from "../messages/messages.ts";
import { takeMessage, unreadable } from "../messages/lost-calls.ts";
import { packThrown, type Thrown } from "../messages/thrown.ts";

export type FromParent = ToWorker | Unreadable;

export interface ParentLink {
  readonly send: Send<FromWorker>;
  readonly packThrown: (thrown: unknown) => Thrown;
  /** Starts a child that is killed with the worker. */
  readonly launch: (start: () => ChildProcess) => ChildProcess;
  listen(received: (message: FromParent) => void): void;
  /** The next message, if there is a quicker way to it than returning to Node, and it comes soon. */
  nextIfSoon(): FromParent | undefined;
  /** Timers and sockets that jobs left with Node must not keep the worker alive. */
  exit(): void;
}

/** Longer than a 4 ms kernel tick: at 0.5, small jobs lose a fifth of their rate. Timers that jobs left wait this long too. */
const NEXT_MESSAGE_WAIT_MS = 5;

/** With nothing else to do, a thread waits briefly on a futex, which wakes it sooner than a message event does. */
function nextIfSoon(port: MessagePort, sentCount: Int32Array): FromParent | undefined {
  const sent = Atomics.load(sentCount, 0);
  const ready = takeMessage(port);
  if (ready === undefined) Atomics.wait(sentCount, 0, sent, NEXT_MESSAGE_WAIT_MS);
  const next = ready ?? takeMessage(port);
  return next && unflattenCall(next.message);
}

export function linkThread({ port, sentCount, backlog, children, guard, descriptorTable }: WorkerSettings): ParentLink {
  if (descriptorTable !== undefined) useDescriptorTable(descriptorTable);
  useKillGuard(guard);
  sendOutputTo(port, backlog);
  return {
    send: (message, transferList) => port.postMessage(flatten(message), transferList),
    packThrown: (thrown) => packThrown(thrown),
    launch: (start) => unkillable(() => startListed(children, start)),
    listen(received) {
      port.on("message", (message) => received(unflattenCall(message)));
      port.on("messageerror", (error) => received(unreadable(error)));
    },
    nextIfSoon: () => nextIfSoon(port, sentCount),
    exit: () => process.exit(),
  };
}

export function linkProcess(): ParentLink {
  const send = (message: FromWorker): void => {
    if (process.connected) process.send!(seal(message), undefined, undefined, () => {});
  };
  const launch = watchParent((error) => {
    const message = "A busy job would outlive this process, because no thread could be started to watch for its end";
    send({ kind: "report", message, exception: packThrown(error) });
  });
  writeOutputAtOnce();
  process.on("SIGINT", () => {}); // Ctrl-C reaches the whole process group, and it is for the parent to act on.
  return {
    send,
    packThrown: (thrown) => packThrown(thrown, cloneAcrossProcesses),
    launch,
    listen(received) {
      process.on("message", (envelope) => {
        const message = unseal<ToWorker>(envelope as Envelope);
        if (message !== undefined) received(message);
      });
      process.on("disconnect", () => received({ kind: "stop" }));
      if (!process.connected) received({ kind: "stop" });
    },
    nextIfSoon: () => undefined,
    exit() {
      if (process.connected) process.send!({}, undefined, undefined, () => process.exit());
      else process.exit();
    },
  };
}
