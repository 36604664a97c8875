/** Whose code is calling, by V8's stack traces. Where there are none, nobody is recognised. */
import { type Above, captureFrames } from "../../base/stack.ts";

/** The files of at most `count` frames, innermost first, beginning with the caller of `above`. */
export function callingFiles(above: Above, count: number): string[] {
  return captureFrames(above, count).map((frame) => frame.getFileName() ?? "");
}
