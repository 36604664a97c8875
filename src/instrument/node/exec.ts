/** `exec` and `execFile`. Node's `exec` calls whatever the module exports as `execFile`, so only that is wrapped. */
import type * as ChildProcesses from "node:child_process";
import { EventEmitter } from "node:events";
import nodeStream from "node:stream";
import { promisify } from "node:util";
import { queueMicrotask, setImmediate, setTimeout } from "../../base/real-timers.ts";
import { Call } from "../base/call.ts";
import type { BuiltIn } from "../base/instrumentation.ts";
import { inCallersScope, inScope } from "../base/scopes.ts";
import { patchExports } from "./built-in-exports.ts";
import { callingFiles } from "./callers.ts";
import { endTree, hasExited, type Signal } from "./process-tree.ts";

type ChildProcess = ChildProcesses.ChildProcess;
type Callback = (error: Error | null, stdout: unknown, stderr: unknown) => void;
type ExecFile = (...args: unknown[]) => ChildProcess;

interface Options {
  encoding?: unknown;
  killSignal?: Signal | null;
  signal?: AbortSignal;
}

/** Milliseconds for the last output of a child that has exited. A descendant may keep its pipes open for good. */
const LAST_OUTPUT = 50;
/** The AWS SDK runs `credential_process` for all the callers of a client. */
const CREDENTIAL_PROVIDER = /[\\/]credential-provider-process[\\/]/;

const ignore = (): void => {};

/** A child that never ran. It is not constructed, since killing one whose handle has no process signals our own group. */
function refusedChild(
  prototype: object,
  error: Error,
  options: Options | undefined,
  callback?: Callback,
): ChildProcess {
  const [stdin, stdout, stderr] = [0, 1, 2].map(() => new nodeStream.PassThrough());
  const members = { stdin, stdout, stderr, stdio: [stdin, stdout, stderr], exitCode: null, signalCode: null };
  const child = Object.setPrototypeOf(Object.assign(new EventEmitter(), members), prototype) as ChildProcess;
  const nothing = options?.encoding === "buffer" || options?.encoding === null ? Buffer.alloc(0) : "";
  stdin!.resume();
  child.on("error", ignore);
  setImmediate(() => {
    stdout!.end();
    stderr!.end();
    callback?.(error, nothing, nothing);
    child.emit("error", error);
    child.emit("close", null, null);
  });
  return child;
}

function watch(child: ChildProcess, call: Call, signal: Signal, hasCallback: boolean): void {
  let isOver = false;
  const end = (): void => {
    isOver = true;
    call.end();
  };
  // As for its own `signal` option, `execFile` answers this event by closing the pipes and calling back.
  const fail = (): void => {
    const hasListener = hasCallback || child.listenerCount("error") > ownListeners;
    if (!isOver) child.emit("error", hasListener ? call.fail() : call.error());
  };
  const ownListeners = child.once("close", end).listenerCount("error");
  call.watch(() => {
    if (hasExited(child)) return void setTimeout(fail, LAST_OUTPUT);
    endTree(child, signal);
    Reflect.set(child, "killed", true);
    queueMicrotask(fail); // After the signal, since the caller may end this process.
  });
}

function promised(execFile: ExecFile): (...args: unknown[]) => Promise<unknown> {
  return (...args) => {
    let settle: Callback;
    const promise = new Promise((resolve, reject) => {
      settle = (error, stdout, stderr) =>
        error === null ? resolve({ stdout, stderr }) : reject(Object.assign(error, { stdout, stderr }));
    });
    return Object.assign(promise, { child: execFile(...args, settle!) });
  };
}

export const exec: BuiltIn = (patches) =>
  patchExports<typeof ChildProcesses>("node:child_process", patches, (exports) => {
    const target = exports as unknown as { execFile: ExecFile };
    patches.wrap(target, "execFile", (original) => {
      return function execFile(this: unknown, ...args) {
        if (!inScope() || typeof args[0] !== "string") return original.apply(this, args);
        const words: unknown[] = [args[0], ...((args.find(Array.isArray) as unknown[] | undefined) ?? [])];
        const options = args.find((arg) => typeof arg === "object" && arg !== null && !Array.isArray(arg)) as Options;
        const index = args.findIndex((arg) => typeof arg === "function");
        const callback = args[index] as Callback | undefined;
        const isLeftAlone =
          options?.signal?.aborted === true || callingFiles(execFile, 8).some((file) => CREDENTIAL_PROVIDER.test(file));
        const call = isLeftAlone ? undefined : Call.begin("the command", () => words.map(String).join("\0"));
        if (call === undefined) return original.apply(this, args);
        const refusal = call.refusal();
        if (refusal !== undefined) return refusedChild(exports.ChildProcess.prototype, refusal, options, callback);
        const calledBack: Callback = (...results) => (call.end(), inCallers!(...results));
        const inCallers = callback && inCallersScope(callback);
        const child = original.apply(this, index < 0 ? args : args.with(index, calledBack));
        watch(child, call, options?.killSignal ?? "SIGTERM", callback !== undefined);
        return child;
      };
    });
    // Node's own calls the function that has just been replaced.
    const value = Object.defineProperty(promised(target.execFile), "name", { value: "execFile" });
    Object.defineProperty(target.execFile, promisify.custom, { value, configurable: true });
  });
