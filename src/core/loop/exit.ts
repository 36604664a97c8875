/** What loops do when the process ends under them. */
import { formatContext } from "../reports/exception-context.ts";
import type { LoopCore } from "./loop-core.ts";

/** Every loop of this thread that is open, or has something left to report. */
export const liveLoops = new Set<LoopCore>();

/** Unlike listeners of `exit`, these also run when `run()` lets the process die of SIGINT, SIGTERM or SIGHUP. */
export const exitHooks = new Set<() => void>();

/** No step's failure stops the later ones, since those may be all that ends a child. */
export function tidyUpLoops(): void {
  for (const loop of liveLoops) attempt(() => loop.scheduler.flush());
  for (const hook of exitHooks) attempt(hook);
  // Last, because the user's exception handler may well call process.exit().
  for (const loop of liveLoops) for (const report of loop.reporter.deferred) attempt(() => report.deliver());
}

function attempt(step: () => void): void {
  try {
    step();
  } catch (exception) {
    console.error("%s", formatContext({ message: "Exception while tidying up at exit", exception }));
  }
}

let tidiesUpAtExit = false;

export function armTidyUp(): void {
  if (!tidiesUpAtExit) process.on("exit", tidyUpLoops);
  tidiesUpAtExit = true;
}
