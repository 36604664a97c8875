import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { root, scratchFolder } from "./programs.js";

const secondCopy = scratchFolder();
cpSync(join(root, "dist"), secondCopy, { recursive: true });
writeFileSync(join(secondCopy, "package.json"), '{"type":"module"}');

/** A statement that loads a second copy of the package, as `other`. */
export const importOther = `const other = await import(${JSON.stringify(pathToFileURL(join(secondCopy, "index.js")))});`;
