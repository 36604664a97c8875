import cluster from "node:cluster";
import type { EventEmitter } from "node:events";
import { NotImplementedError } from "../../base/errors.ts";
import type { Steps } from "../../core/strand.ts";
import { perform } from "../../core/work.ts";
import type { Address } from "../driver.ts";
import { disown } from "../system/descriptor-tracker.ts";
import { boundSocket, type SocketType } from "../system/sockets.ts";
import { loadSyscalls } from "../system/syscalls.ts";

/** Calls `start`, and waits for `event` or an error. Not cancellable: these events come within a tick or two. */
export function* until(emitter: EventEmitter, event: string, start: () => void): Steps<void> {
  yield* perform(
    () =>
      new Promise<void>((resolve, reject) => {
        emitter.once("error", reject).once(event, () => {
          emitter.off("error", reject);
          resolve();
        });
        start();
      }),
  );
}

/** A process with no parent to talk to is spared loading `node:cluster`. */
export function isClusterWorker(): boolean {
  if (process.send === undefined) return false;
  return cluster.isWorker;
}

/** Node has a `reusePort` option from 22.12 and 23.1. Before that it needs a socket that is already bound. */
export function reusePortOptions(address: Address, type: SocketType): { reusePort?: true; fd?: number } {
  const [major, minor] = process.versions.node.split(".").map(Number) as [number, number];
  if (major > 23 || (major === 23 && minor >= 1) || (major === 22 && minor >= 12)) return { reusePort: true };
  const syscalls = loadSyscalls();
  if (syscalls === undefined) throw new NotImplementedError("reusePort needs Node 22.12 or later, or Linux with koffi");
  return { fd: disown(boundSocket(syscalls, address, type, true)) };
}
