import { type Duration, toSeconds } from "../base/duration.ts";
import { Patches } from "./base/patches.ts";
import { settings } from "./base/settings.ts";
import { BUILT_INS } from "./node/index.ts";
import { PACKAGES } from "./packages/index.ts";

export type InstrumentOptions = { [Name in keyof typeof PACKAGES]?: unknown } & {
  grace?: Duration | null;
  sendTimeout?: { header: string; to: readonly string[] } | null;
};

export function instrument(options: InstrumentOptions = {}): { dispose(): void } & Disposable {
  const patches = new Patches();
  const before = { ...settings };
  patches.onUndo(() => Object.assign(settings, before));
  if (options.grace != null) settings.grace = toSeconds(options.grace);
  if (options.sendTimeout != null) {
    settings.sendTimeout = {
      header: options.sendTimeout.header.toLowerCase(),
      origins: new Set(options.sendTimeout.to),
    };
  }
  for (const builtIn of BUILT_INS) builtIn(patches);
  for (const [name, instrumentation] of Object.entries(PACKAGES)) {
    const exports = options[name as keyof typeof PACKAGES];
    if (exports != null) instrumentation.patch(exports, patches);
  }
  const dispose = (): void => patches.undo();
  return { dispose, [Symbol.dispose]: dispose };
}
