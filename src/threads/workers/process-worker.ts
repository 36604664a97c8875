import childProcess, { type ChildProcess } from "node:child_process";
import { outsideScopes } from "../../core/current.ts";
import { type Envelope, seal, unseal } from "../messages/envelope.ts";
import { openParentPipe, PARENT_PIPE_FD } from "./parent-pipe.ts";
import type { FromWorker } from "../messages/messages.ts";
import { dispatch, workerEntry, type RemoteWorker, type StartWorker, workerEnded } from "./remote-worker.ts";

/** Flags that are about the parent's own entry point or debugger. */
const NOT_INHERITED = /^(-e|-p|-pe|--eval|--print|--input-type|--inspect|--test|--watch)(=|-|$)/;
const TAKES_VALUE = /^(-e|-p|-pe|--eval|--print|--input-type|--test-reporter|--test-name-pattern)$/;

export const startProcess: StartWorker = (events) => {
  const execArgv = process.execArgv.filter(
    (flag, i, all) => !NOT_INHERITED.test(flag) && !TAKES_VALUE.test(all[i - 1] ?? ""),
  );
  const child: ChildProcess = outsideScopes(() =>
    childProcess.fork(workerEntry(), [], {
      execArgv,
      serialization: "advanced",
      stdio: ["ignore", "inherit", "inherit", "ipc", PARENT_PIPE_FD === undefined ? "ignore" : "pipe"],
    }),
  );
  let failure: Error | undefined;
  child.on("message", (envelope: Envelope) => {
    const message = unseal<FromWorker>(envelope);
    if (message !== undefined) dispatch(message, worker, events);
  });
  child.on("error", (error) => (failure ??= error));
  child.once("close", (code, signal) => {
    if (child.pid === undefined) return events.exit(workerEnded(`could not start: ${failure?.message}`, failure));
    const hint = signal === "SIGABRT" || signal === "SIGKILL" ? "; it may have run out of memory" : "";
    events.exit(workerEnded(signal === null ? `exited with code ${code}` : `was killed by ${signal}${hint}`));
  });
  const worker: RemoteWorker = {
    trackDescriptor: undefined,
    // A failure to deliver means that the child has gone, which its close event reports.
    send: (message) => void (child.connected && child.send(seal(message), () => {})),
    keepProcessAlive(on) {
      // Bun's channel has neither method.
      for (const handle of [child, child.channel]) handle?.[on ? "ref" : "unref"]?.();
    },
    kill: openParentPipe(child),
  };
  worker.keepProcessAlive(false);
  return worker;
};
