/**
 * From Node 24 a job of `crypto.subtle` has no callback, and so looks like a synchronous one. Only the stack tells them
 * apart: Node starts each in its `jobPromise`. If that is renamed, the clock no longer waits for such jobs.
 */
import { captureFrames } from "../../base/stack.ts";

/** Enough for the async hook, the job's constructor and Node's helpers. */
const FRAMES = 16;

/** Call it while the job is being made. */
export function startingWebCryptoJob(): boolean {
  return captureFrames(startingWebCryptoJob, FRAMES).some(
    (frame) => frame.getFunctionName() === "jobPromise" && frame.getFileName()?.startsWith("node:internal/crypto/"),
  );
}
