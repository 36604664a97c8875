/** Process warnings, for mistakes that would otherwise be silent. They need no debug mode. */

const given = new Set<string>();

/** Whether `warnOnce` would still say something about `subject`, for callers whose check has a cost. */
export function unwarned(subject: string): boolean {
  return !given.has(subject);
}

/** Warns the first time that this thread meets `subject`, which is by default the kind of mistake that `code` names. */
export function warnOnce(code: `ASYNCIO_${string}`, message: string, detail?: string, subject: string = code): void {
  if (given.has(subject)) return;
  given.add(subject);
  process.emitWarning(message, { type: "AsyncioWarning", code, ...(detail && { detail }) });
}
