/**
 * Node closes a dead thread's handles, but knows nothing of descriptors opened through koffi. So a pool's worker
 * marks the ones it holds in memory that it shares with its parent, which closes them if the worker is killed.
 * A mark is removed before its descriptor is closed, so a stale mark can never name someone else's.
 */

/** One byte a descriptor, up to Linux's default ceiling. Only the pages in use are backed by memory. */
const LEDGER_SIZE = 2 ** 20;

let ledger: Uint8Array | undefined;

export function newLedger(): Uint8Array {
  return new Uint8Array(new SharedArrayBuffer(LEDGER_SIZE));
}

export function keepLedger(shared: Uint8Array | undefined): void {
  ledger = shared;
}

export function own(fd: number): number {
  if (ledger !== undefined && fd >= 0) ledger[fd] = 1;
  return fd;
}

export function disown(fd: number): number {
  if (ledger !== undefined && fd >= 0) ledger[fd] = 0;
  return fd;
}

export function* ownedIn(shared: Uint8Array): Iterable<number> {
  for (let fd = shared.indexOf(1); fd >= 0; fd = shared.indexOf(1, fd + 1)) yield fd;
}
