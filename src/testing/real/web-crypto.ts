/**
 * From Node 24 a job of `crypto.subtle` has no callback, and so looks like a synchronous one. Only the stack tells them
 * apart: Node starts each in its `jobPromise`. If that is renamed, the clock no longer waits for such jobs.
 */

/** Enough for the async hook, the job's constructor and Node's helpers. */
const FRAMES = 16;
const STARTER = /\bjobPromise \(node:internal\/crypto\//;

const listFrames = (_error: Error, frames: NodeJS.CallSite[]): string =>
  frames.map((frame) => `${frame.getFunctionName()} (${frame.getFileName()})`).join("\n");

/** Call it while the job is being made. */
export function startingWebCryptoJob(): boolean {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is only put back
  const { prepareStackTrace, stackTraceLimit } = Error;
  // The program may have turned stacks off, or changed their form.
  Reflect.set(Error, "prepareStackTrace", listFrames);
  Reflect.set(Error, "stackTraceLimit", FRAMES);
  const { stack } = new Error();
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  return STARTER.test(String(stack));
}
