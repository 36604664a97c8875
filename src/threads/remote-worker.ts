/** The parent's end of a worker, which is a thread or a process. */
import type { ChildProcess } from "node:child_process";
import type { ResourceLimits, TransferListItem } from "node:worker_threads";
import { outsideScopes } from "../core/current.ts";
import { newLedger, ownedIn } from "../drivers/linux/ledger.ts";
import { loadSyscalls } from "../drivers/linux/syscalls.ts";
import { BrokenExecutorError } from "./executor.ts";
import { flatten, type FromWorker, type ToWorker, unflattenReply, type WorkerSettings } from "./messages.ts";

interface WorkerEvents {
  message(message: FromWorker): void;
  /** Called once, after the last message. `error` says how it ended. */
  exit(error: BrokenExecutorError): void;
}

export interface RemoteWorker {
  /** The descriptors that it holds, for a thread. */
  readonly ledger: Uint8Array | undefined;
  /** Throws if the message cannot be cloned. */
  send(message: ToWorker, transferList?: TransferListItem[]): void;
  keepProcessAlive(on: boolean): void;
  kill(): void;
}

export type StartWorker = (events: WorkerEvents) => RemoteWorker;

function entryUrl(): URL {
  return new URL("./worker.js", import.meta.url);
}

function ended(how: string, cause?: unknown): BrokenExecutorError {
  return new BrokenExecutorError(`the worker ${how}`, cause === undefined ? undefined : { cause });
}

export function threadStarter(
  resourceLimits: ResourceLimits | undefined,
  driver?: WorkerSettings["driver"],
): StartWorker {
  return (events) =>
    outsideScopes(() => {
      const { MessageChannel, receiveMessageOnPort, Worker } = process.getBuiltinModule("node:worker_threads");
      // A port of our own, so that a job may use parentPort as it likes.
      const { port1: port, port2 } = new MessageChannel();
      const ledger = newLedger();
      const doorbell = new Int32Array(new SharedArrayBuffer(4));
      const workerData: WorkerSettings = { port: port2, ledger, doorbell, driver };
      // Evaluated, because a file as entry point is refused when the parent was started with --input-type.
      const source = `import(${JSON.stringify(entryUrl().href)})`;
      const worker = new Worker(source, { eval: true, workerData, transferList: [port2], resourceLimits });
      let crash: BrokenExecutorError | undefined;
      port.on("message", (message) => events.message(unflattenReply(message))).unref();
      worker.on("error", (error: NodeJS.ErrnoException) => {
        const outOfMemory = error?.code === "ERR_WORKER_OUT_OF_MEMORY";
        crash = ended(outOfMemory ? "ran out of memory: raise resourceLimits" : `crashed: ${String(error)}`, error);
      });
      worker.once("exit", (code) => {
        for (let last; (last = receiveMessageOnPort(port)) !== undefined;) events.message(unflattenReply(last.message));
        port.close();
        for (const fd of ownedIn(ledger)) loadSyscalls()?.close(fd);
        events.exit(crash ?? ended(`exited with code ${code}`));
      });
      worker.unref();
      return {
        ledger,
        send(message, transferList) {
          port.postMessage(flatten(message), transferList);
          Atomics.add(doorbell, 0, 1);
          Atomics.notify(doorbell, 0);
        },
        keepProcessAlive: (on) => (on ? worker.ref() : worker.unref()),
        kill: () => void worker.terminate(),
      };
    });
}

/** Flags that are about the parent's own entry point or debugger. */
const NOT_INHERITED = /^(-e|-p|-pe|--eval|--print|--input-type|--inspect|--test|--watch)(=|-|$)/;
const TAKES_VALUE = /^(-e|-p|-pe|--eval|--print|--input-type|--test-reporter|--test-name-pattern)$/;

export const startProcess: StartWorker = (events) => {
  const execArgv = process.execArgv.filter(
    (flag, i, all) => !NOT_INHERITED.test(flag) && !TAKES_VALUE.test(all[i - 1] ?? ""),
  );
  const child: ChildProcess = outsideScopes(() =>
    process.getBuiltinModule("node:child_process").fork(entryUrl(), [], {
      execArgv,
      serialization: "advanced",
      stdio: ["ignore", "inherit", "inherit", "ipc"],
    }),
  );
  let failure: Error | undefined;
  // Wrapped, so that a job's own process.send() is not taken for one of ours.
  child.on(
    "message",
    (envelope: { asyncio?: FromWorker } | null) => envelope?.asyncio && events.message(envelope.asyncio),
  );
  child.on("error", (error) => (failure ??= error));
  child.once("close", (code, signal) => {
    if (child.pid === undefined) return events.exit(ended(`could not start: ${failure?.message}`, failure));
    const hint = signal === "SIGABRT" || signal === "SIGKILL" ? "; it may have run out of memory" : "";
    events.exit(ended(signal === null ? `exited with code ${code}` : `was killed by ${signal}${hint}`));
  });
  const keepProcessAlive = (on: boolean): void => {
    for (const handle of [child, child.channel]) handle?.[on ? "ref" : "unref"]();
  };
  keepProcessAlive(false);
  return {
    ledger: undefined,
    // A failure to deliver means that the child has gone, which its close event reports.
    send: (message) => void (child.connected && child.send(message, () => {})),
    keepProcessAlive,
    kill: () => void child.kill("SIGKILL"),
  };
};
