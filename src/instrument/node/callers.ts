/** Whose code is calling, by V8's stack traces. Where there are none, nobody is recognised. */

type Above = (...args: never[]) => unknown;

const fileNames = (_error: Error, frames: NodeJS.CallSite[]): string[] =>
  frames.map((frame) => frame.getFileName() ?? "");

/** The files of at most `count` frames, innermost first, beginning with the caller of `above`. */
export function callingFiles(above: Above, count: number): string[] {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is only put back
  const { prepareStackTrace, stackTraceLimit } = Error;
  const holder: { stack?: unknown } = {};
  Reflect.set(Error, "prepareStackTrace", fileNames);
  Reflect.set(Error, "stackTraceLimit", count);
  Error.captureStackTrace(holder, above);
  const { stack } = holder;
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return Array.isArray(stack) ? (stack as string[]) : [];
}
