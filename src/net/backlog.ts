import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { afterPoll, realTime } from "../scheduler/clock.ts";

/** A backlog of the usual size holds no more, so any client after these came when the server was already stopping. */
const MOST_CLIENTS = 4096;

/**
 * Lets a server take in the clients that the kernel has already accepted, which closing its listener would reset. It
 * ends at the first poll that brings none, and uses no more than half of `grace`.
 */
export function whenBacklogEmpty(countAccepted: () => number, grace: number, callback: () => void): void {
  const deadline = realTime() + grace / 2;
  const enough = countAccepted() + MOST_CLIENTS;
  const look = (seen: number): void => {
    const count = countAccepted();
    if (count === seen || count > enough || realTime() >= deadline) callback();
    else afterPoll(() => look(count));
  };
  look(-1);
}

export function* emptyBacklog(countAccepted: () => number, grace: number): Steps<void> {
  const emptied = new Latch(() => "the clients that have already connected");
  whenBacklogEmpty(countAccepted, grace, () => emptied.open());
  yield* emptied;
}
