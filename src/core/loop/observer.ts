/** Tells a simulation what happens in the layers below it. Other loops have no observer. */
export interface LoopObserver {
  taskCancelled(label: string, message: string | undefined): void;
  /** Gives what must be added to the message of the `TimeoutError`. */
  timedOut(label: string, seconds: number): string;
  /** Whether the rejection, which nothing has handled, is the simulation's to report instead of Node's. */
  takesRejection(reason: unknown): boolean;
  /** From 0 up to 1, fixed by the seed. */
  jitter(): number;
}
