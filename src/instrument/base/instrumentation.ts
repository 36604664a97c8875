import type { Patches } from "./patches.ts";

/** How the calls of one npm package are made to stop at a cancellation. */
export interface Instrumentation {
  /** On npm. */
  readonly name: string;
  /** The CommonJS file whose exports are wanted, where that is not the package's main one. */
  readonly entry?: string;
  /** The versions whose source has been read and tested: `from` or later, and earlier than `below`. */
  readonly versions: { readonly from: string; readonly below: string };
  /**
   * Given the package's default import, or what `require` gives: an object that is the same for every way of reaching
   * this copy of the package, such as the prototype that is patched. `undefined` if it is not that package.
   */
  identify(exports: unknown): object | undefined;
  /** Called once for each copy. If the package is not as expected it throws, and its patches are undone. */
  patch(exports: unknown, patches: Patches): void;
}

/** The same for a part of Node. */
export type BuiltIn = (patches: Patches) => void;
