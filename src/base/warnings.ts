/** Process warnings, for mistakes that would otherwise be silent. They need no debug mode. */
import { nodeGlobal } from "./realm.ts";

const given = new Set<string>();

/** Whether `warnOnce` would still say something about `subject`, for callers whose check has a cost. */
export function unwarned(subject: string): boolean {
  return !given.has(subject);
}

/** Warns the first time that this thread meets `subject`, which is by default the kind of mistake that `code` names. */
export function warnOnce(code: `ASYNCIO_${string}`, message: string, detail?: string, subject: string = code): void {
  if (given.has(subject)) return;
  given.add(subject);
  // Node refuses an error of another realm.
  const warning = Object.assign(new nodeGlobal.Error(message), { name: "AsyncioWarning", code }, detail && { detail });
  // `emitWarning` waits for a tick, and none comes once the process is ending.
  if (Reflect.get(process, "_exiting") === true) process.emit("warning", warning);
  else process.emitWarning(warning);
}
