import { KEEP_EXTERNAL } from "../base/package-location.ts";
import { NotImplementedError, show } from "../base/errors.ts";
import { isSwitchedOn } from "../base/switches.ts";
import { warnOnce } from "../base/warnings.ts";
import type { Driver } from "../drivers/driver.ts";
import { endsInOrder } from "../drivers/system/descriptor-tracker.ts";
import { LinuxDriver } from "../drivers/linux/linux-driver.ts";
import { nodeReportsReadiness } from "../drivers/system/readiness.ts";
import { Ring } from "../drivers/linux/ring.ts";
import { bundleLacksKoffi, loadSyscalls, requireSyscalls, type Syscalls } from "../drivers/system/syscalls.ts";
import { NodeDriver } from "../drivers/node/node-driver.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/**
 * `node` is portable. `epoll` and `uring` need Linux and koffi; `linux` is the better of those two that works.
 *
 * The `node` driver differs where Node leaves no choice. With `startServing: false`, early clients connect and wait
 * instead of being refused. `reusePort` needs Node 22.12, or koffi. A child's pipes are sockets, so the child cannot
 * reopen `/dev/stdout`.
 *
 * When the process is out of descriptors, the `node` driver drops new clients instead of letting them wait. It reports
 * that only once in a server's life, and only if a client took the last descriptor. Without koffi, abstract names are
 * padded on Node 20, and a Unix server that another driver has bound and not yet started looks dead, so its file is
 * replaced.
 */
export type DriverChoice = "node" | "epoll" | "uring" | "linux";

const CHOICES = ["node", "epoll", "uring", "linux"];

/** The driver that the option, the environment or the kind of thread forces, if any does. */
export function forcedDriver(option: DriverChoice | undefined): DriverChoice | undefined {
  const choice =
    option ?? (isSwitchedOn("ASYNCIO_DRIVER") ? process.env.ASYNCIO_DRIVER!.trim().toLowerCase() : undefined);
  if (choice !== undefined && !CHOICES.includes(choice)) {
    const source = option === undefined ? "ASYNCIO_DRIVER" : "driver";
    throw new RangeError(`${source} must be "node", "epoll", "uring" or "linux", not ${show(choice)}`);
  }
  if (endsInOrder()) return choice as DriverChoice | undefined;
  if (option !== undefined && option !== "node") {
    const message = `This Worker uses the node driver, not ${option}, which is not safe from terminate()`;
    warnOnce("ASYNCIO_WORKER_DRIVER", message, "Leave the option out, or use a LoopPool made on the main thread.");
  }
  return "node";
}

export function createDriver(loop: LoopCore, choice: DriverChoice | undefined): Driver {
  if (choice === "node") return new NodeDriver(loop.scheduler);
  if (choice === undefined && loadSyscalls() === undefined) {
    if (bundleLacksKoffi()) warnOfBundle();
    return new NodeDriver(loop.scheduler);
  }
  const syscalls = requireSyscalls(`the ${choice} driver`);
  if (!nodeReportsReadiness(syscalls)) {
    if (choice === undefined) return new NodeDriver(loop.scheduler);
    throw new NotImplementedError(`Node ${process.version} cannot wake the ${choice} driver: use the node driver`);
  }
  return new LinuxDriver(loop, syscalls, choice === "epoll" ? undefined : openRing(syscalls, choice === "uring"));
}

function warnOfBundle(): void {
  warnOnce(
    "ASYNCIO_BUNDLED",
    `asyncio-ts is bundled without koffi, so its sockets run on the slower, portable driver: ${KEEP_EXTERNAL}`,
    "To keep the portable driver without this warning, set ASYNCIO_DRIVER=node.",
  );
}

function openRing(syscalls: Syscalls, required: boolean): Ring | undefined {
  try {
    return Ring.open(syscalls);
  } catch (cause) {
    if (!required) return undefined;
    throw new NotImplementedError(`io_uring is refused here (${(cause as Error).message}): use the epoll driver`, {
      cause,
    });
  }
}
