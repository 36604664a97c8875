import { inheritedScope } from "../core/current.ts";
import type { EventLoop } from "../runtime/event-loop.ts";
import { renderTree } from "./render.ts";
import { snapshot } from "./snapshot.ts";
import { liveLoops } from "../core/loop/exit.ts";
import { coreOf } from "../core/loop/loop-facade.ts";

/**
 * One line for each task: its name, its age and what it waits for, under the task that waits for it. Tasks that wait
 * for each other are marked `[cycle]`. By default it shows the running loop, or outside one, every loop of the thread.
 */
export function formatTaskTree(loop?: EventLoop | null): string {
  const chosen = loop == null ? inheritedScope()?.loop : coreOf(loop);
  return renderTree(snapshot(chosen === undefined || chosen.closed ? liveLoops : [chosen]));
}
