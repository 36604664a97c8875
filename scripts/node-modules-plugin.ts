import type { Plugin } from "rolldown";

const PREFIX = "\0";

/**
 * Turns imports of Node's modules into `process.getBuiltinModule`. A real import reads everything that the module
 * exports, which loads its lazy parts too, on every start.
 *
 * A named import is bound when the library loads. A default import loads its module on first use.
 */
export function nodeModules(): Plugin {
  return {
    name: "node-modules",
    resolveId: (source) => (source.startsWith("node:") ? { id: PREFIX + source, moduleSideEffects: false } : null),
    load(id) {
      if (!id.startsWith(`${PREFIX}node:`)) return null;
      const name = id.slice(PREFIX.length);
      return [
        `const member = (key) => process.getBuiltinModule(${JSON.stringify(name)})[key];`,
        "export default /* @__PURE__ */ new Proxy({}, { get: (_, key) => member(key) });",
        ...Object.keys(process.getBuiltinModule(name)!).map(
          (key) => `export const ${key} = /* @__PURE__ */ member(${JSON.stringify(key)});`,
        ),
      ].join("\n");
    },
  };
}
