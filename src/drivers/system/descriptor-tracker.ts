/**
 * Node closes a dead thread's handles, but knows nothing of what was opened through koffi. So every thread but the main
 * one records those descriptors, so that another thread can close them. An entry is removed before its descriptor is
 * closed, so a stale one can never name someone else's.
 */
import workerThreads from "node:worker_threads";
import { statsOfDescriptor } from "../../base/file-stats.ts";
import { systemError } from "../system-error.ts";
import { allowForHandover } from "./kill-guard.ts";

/** Either method may move the descriptor, and gives the number to use from then on. */
export interface DescriptorTracker {
  own(fd: number): number;
  disown(fd: number): number;
}

export type Mapping = [address: number, size: number];

/** What a pool's thread has open, in memory that it shares with the main thread. */
export interface DescriptorTable {
  /** 1 for each descriptor that is held, or `ADOPTED`. */
  readonly descriptors: Uint8Array;
  /** For an adopted descriptor, its socket's inode. */
  readonly inodes: Uint32Array;
  /** Pairs of address and size. A ring lives on while it is mapped, though its descriptor is closed. */
  readonly mappings: Float64Array;
}

/** Linux's default ceiling. Only the pages in use are backed by memory. */
const MOST_DESCRIPTORS = 2 ** 20;
/** Two for each loop that has a ring. */
const MOST_MAPPINGS = 2048;

const ADOPTED = 2;

let tracker: DescriptorTracker | undefined;
let shared: DescriptorTable | undefined;

export function newDescriptorTable(): DescriptorTable {
  return {
    descriptors: new Uint8Array(new SharedArrayBuffer(MOST_DESCRIPTORS)),
    inodes: new Uint32Array(new SharedArrayBuffer(MOST_DESCRIPTORS * 4)),
    mappings: new Float64Array(new SharedArrayBuffer(MOST_MAPPINGS * 16)),
  };
}

export function useTracker(given: DescriptorTracker): void {
  tracker = given;
}

export function useDescriptorTable(given: DescriptorTable): void {
  const marking = (mark: number) => (fd: number) => ((given.descriptors[fd] = mark), fd);
  shared = given;
  useTracker({ own: marking(1), disown: marking(0) });
}

/**
 * Whether this thread can only end with the process, or be killed by a pool on the main thread. Any other can be
 * terminated at any moment, with nobody left to tidy up.
 */
export function endsInOrder(): boolean {
  return shared !== undefined || workerThreads.isMainThread;
}

export function own(fd: number): number {
  return tracker === undefined || fd < 0 ? fd : tracker.own(fd);
}

function socketInode(fd: number): number | undefined {
  try {
    const stats = statsOfDescriptor(fd);
    return stats.isSocket() ? Number(stats.ino) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Records a socket that the program opened by other means. It may be one of Node's, which Node closes without telling
 * the tracker, so the entry counts only while the number stands for the same socket. A Worker outside a pool has no
 * such check, and records nothing.
 */
export function adopt(fd: number): void {
  if (shared?.descriptors[fd] !== 0) return;
  const inode = socketInode(fd);
  if (inode === undefined) return;
  shared.inodes[fd] = inode;
  shared.descriptors[fd] = ADOPTED;
}

/** The caller closes the descriptor, or gives it a new owner, before it next waits. */
export function disown(fd: number): number {
  if (tracker === undefined || fd < 0) return fd;
  allowForHandover();
  return tracker.disown(fd);
}

export function ownMapping(mapping: Mapping): void {
  if (shared === undefined) return;
  const free = shared.mappings.indexOf(0);
  if (free < 0) throw systemError("ENOMEM", "mmap");
  shared.mappings.set(mapping, free);
}

export function disownMapping([address]: Mapping): void {
  const at = shared?.mappings.indexOf(address) ?? -1;
  if (at >= 0) shared!.mappings.fill(0, at, at + 2);
}

export function* descriptorsIn({ descriptors, inodes }: DescriptorTable): Iterable<number> {
  for (let fd = descriptors.indexOf(1); fd >= 0; fd = descriptors.indexOf(1, fd + 1)) yield fd;
  for (let fd = descriptors.indexOf(ADOPTED); fd >= 0; fd = descriptors.indexOf(ADOPTED, fd + 1))
    if (socketInode(fd) === inodes[fd]) yield fd;
}

export function* mappingsIn({ mappings }: DescriptorTable): Iterable<Mapping> {
  for (let at = 0; at < mappings.length; at += 2) if (mappings[at] !== 0) yield [mappings[at]!, mappings[at + 1]!];
}
