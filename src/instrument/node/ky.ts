import { callingFiles } from "./callers.ts";

const KY = /[\\/]ky[\\/]distribution[\\/]/;

/**
 * ky retries after any error but one named TimeoutError, and sleeps on a plain timer first, which would hold up the
 * deadline for a second. So ky, and nobody else, reads that as the name.
 */
export function endRetriesOfKy(error: Error): Error {
  let { name } = error;
  const get = (): string => (KY.test(callingFiles(get, 1)[0] ?? "") ? "TimeoutError" : name);
  return Object.defineProperty(error, "name", { get, set: (value: string) => void (name = value) });
}
