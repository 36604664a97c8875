/** Sends a signal to a child, or to it and its descendants. */
import childProcess, { type ChildProcess } from "node:child_process";
import { codeOf } from "../drivers/system-error.ts";
import type { SignalName } from "./signals.ts";

export class Signaller {
  readonly #child: ChildProcess;
  /** False once the group is known to be empty, when its number may be given to a stranger. */
  #hasGroup: boolean;

  constructor(child: ChildProcess, isGroup: boolean) {
    this.#child = child;
    this.#hasGroup = isGroup;
  }

  /** Does nothing if they have all gone. Throws EPERM if the child has become another user's. */
  send(signal: SignalName): void {
    if (this.#hasGroup && (process.platform === "win32" ? this.#killTree() : this.#signalGroup(signal))) return;
    let failure: Error | undefined;
    const failed = (error: Error): void => void (failure = error);
    this.#child.on("error", failed).kill(signal);
    this.#child.off("error", failed);
    if (failure !== undefined) throw failure;
  }

  #signalGroup(signal: SignalName): boolean {
    try {
      return process.kill(-this.#child.pid!, signal);
    } catch (error) {
      // macOS gives EPERM for a group that has only zombies. Signalling the child itself tells that from a refusal.
      if (codeOf(error) === "ESRCH") this.#hasGroup = false;
      else if (codeOf(error) !== "EPERM") throw error;
      return false;
    }
  }

  /** Windows has neither groups nor signals. It can trace descendants only from a child that still runs. */
  #killTree(): boolean {
    const { pid, exitCode, signalCode } = this.#child;
    if (exitCode !== null || signalCode !== null) return false;
    // By its full path, because Windows looks for a bare name in the current folder first.
    const taskkill = `${process.env.SystemRoot ?? "C:/Windows"}/System32/taskkill.exe`;
    return (
      childProcess.spawnSync(taskkill, ["/pid", String(pid), "/t", "/f"], { stdio: "ignore", windowsHide: true })
        .status === 0
    );
  }
}
