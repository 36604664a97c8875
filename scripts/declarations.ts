/**
 * Finishes dist/types after tsc. The declarations are CommonJS, which both kinds of module can import, and each entry
 * point has an ES module that passes them on. With two sets, a `Task` of one would not be a `Task` of the other.
 */
import { readFileSync, writeFileSync } from "node:fs";
import { basename } from "node:path";

type Conditions = { import: { types: string }; require: { types: string } };
const { exports } = JSON.parse(readFileSync("package.json", "utf8")) as {
  exports: Record<string, Conditions | string>;
};

writeFileSync("dist/types/package.json", '{ "type": "commonjs" }\n');
for (const entry of Object.values(exports)) {
  if (typeof entry === "string") continue;
  const shared = JSON.stringify(`./${basename(entry.require.types, ".d.ts")}.js`);
  const lines = [`export * from ${shared};`];
  // An ES module sees the whole of a CommonJS module as its default export.
  if (/^export default /m.test(readFileSync(entry.require.types, "utf8"))) {
    lines.push(`import whole from ${shared};`, "declare const main: typeof whole.default;", "export default main;");
  }
  writeFileSync(entry.import.types, `${lines.join("\n")}\n`);
}
