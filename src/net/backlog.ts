import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { afterPoll, realTime } from "../scheduler/clock.ts";

const LONGEST_WAIT = 0.25;

/**
 * Lets a server take in the clients that the kernel has already accepted, which closing its listener would reset. It
 * ends at the first poll that brings none, and uses no more than half of `grace`.
 */
export function* emptyBacklog(countAccepted: () => number, grace: number): Steps<void> {
  const deadline = realTime() + Math.min(LONGEST_WAIT, grace / 2);
  for (let seen = -1; seen !== countAccepted() && realTime() < deadline;) {
    seen = countAccepted();
    const polled = new Latch(() => "the clients that have already connected");
    afterPoll(() => polled.open());
    yield* polled;
  }
}
