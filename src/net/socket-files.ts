/** The files of Unix servers. */
import type { BigIntStats } from "node:fs";
import { removeFile, statsOfPath } from "../base/file-stats.ts";
import type { Steps } from "../core/strand.ts";
import { isAbandoned } from "../drivers/system/probes.ts";
import { codeOf } from "../drivers/system-error.ts";
import { dialUnix } from "./dial.ts";
import type { Network } from "./network.ts";

export function socketFile(path: string): BigIntStats | undefined {
  try {
    const stats = statsOfPath(path);
    return stats.isSocket() ? stats : undefined;
  } catch {
    return undefined;
  }
}

/** Removes the socket at `path`, unless it has been replaced since `seen`. */
export function removeSocketFile(path: string, seen: BigIntStats): void {
  const now = socketFile(path);
  if (now?.ino === seen.ino && now.dev === seen.dev) removeFile(path);
}

function* refusesClients(network: Network, path: string): Steps<boolean> {
  try {
    (yield* dialUnix(network, path)).destroy();
    return false;
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    return codeOf(error) === "ECONNREFUSED";
  }
}

/** Removes a file that a dead server left behind. A live server keeps its socket, and binding then fails. */
export function* removeIfStale(network: Network, path: string): Steps<void> {
  const old = socketFile(path);
  if (old !== undefined && (isAbandoned(path) ?? (yield* refusesClients(network, path)))) removeSocketFile(path, old);
}
