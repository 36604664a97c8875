import { exitHooks } from "../core/loop/exit.ts";

let exiting = false;

export function watchForExit(): void {
  exitHooks.add(noteExit);
}

function noteExit(): void {
  exiting = true;
}

/** Whether the loops have made their last flush, so that a write that is put off would never be made. */
export function isExiting(): boolean {
  return exiting;
}
