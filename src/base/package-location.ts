/**
 * Where the library's code is running from. `import.meta.url` cannot say: CommonJS has none, and webpack puts in the
 * path of the machine that made the bundle. A stack frame names the real file everywhere.
 */
import { basename, dirname, isAbsolute, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { anotherRealmsError, captureFrames } from "./stack.ts";

/** The name that the build gives to the file with this code in it. */
const OWN_NAME = /^chunk-library\.c?js$/;

export const KEEP_EXTERNAL =
  "mark asyncio-ts as external in the bundler (esbuild: --external:asyncio-ts; webpack: externals) and install it beside the bundle";

function fileByTrace(Type: ErrorConstructor): string | undefined {
  const [frame] = captureFrames(captureFrames, 1, Type);
  // In Deno, `getFileName` follows the source map.
  const name = frame?.getScriptNameOrSourceURL() ?? "";
  return name.startsWith("file:") ? fileURLToPath(name) : isAbsolute(name) ? name : undefined;
}

let known: string | undefined;

/** An absolute path: of the library's main file, or of the bundle that holds it. */
export function ownFile(): string {
  // This realm's `Error` may be frozen. Code that a bundle passes to `eval` has no file, so the program's stands in.
  return (known ??= fileByTrace(Error) ?? fileByTrace(anotherRealmsError()) ?? resolve(process.argv[1] ?? "bundle.js"));
}

/** The folder with the package's other files, or `undefined` in a bundle. */
export function distFolder(): string | undefined {
  return OWN_NAME.test(basename(ownFile())) ? dirname(ownFile()) : undefined;
}

/** Where the code runs on something that only imitates Node, its name. */
export const otherRuntime = ["Bun", "Deno"].find((name) => name.toLowerCase() in process.versions);
