import { nextTick } from "../../base/real-timers.ts";

/** What a listener throws is an uncaught exception, as under Node's own sockets, but other sockets get their turn. */
export function throwUncaught(error: unknown): void {
  nextTick(() => {
    throw error;
  });
}
