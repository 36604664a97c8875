import js from "@eslint/js";
import asyncio from "asyncio-ts/eslint";
import { defineConfig } from "eslint/config";
import { createNodeResolver, importX } from "eslint-plugin-import-x";
import globals from "globals";
import tseslint from "typescript-eslint";

// Each takes milliseconds to load. The build defers a default import to its first use.
const SLOW_MODULES = "child_process|cluster|dgram|dns|fs/promises|https?|net|stream|tls|tty|v8|worker_threads";

const FAKEABLE = "Fake timers can replace this: import it from base/real-timers.ts.";

const nodeModuleRules = {
  files: ["src/**"],
  rules: {
    "no-restricted-properties": [
      "error",
      { object: "process", property: "getBuiltinModule", message: "Write an import: the build does this." },
      { object: "process", property: "nextTick", message: FAKEABLE },
    ],
    "no-restricted-globals": [
      "error",
      ...["setTimeout", "setInterval", "setImmediate", "queueMicrotask"].map((name) => ({ name, message: FAKEABLE })),
    ],
    "@typescript-eslint/no-restricted-imports": [
      "error",
      {
        patterns: [
          { regex: "^node:timers", message: FAKEABLE },
          {
            regex: `^node:(${SLOW_MODULES}|dns/promises)$`,
            allowImportNames: ["default"],
            allowTypeImports: true,
            message: "Use the default import, so that the module is loaded only when it is used.",
          },
        ],
      },
    ],
  },
};

// The layers of src/, lowest first. The folders of one layer may import each other.
const LAYERS = [
  ["base"],
  ["scheduler"],
  ["core"],
  ["tasks", "sync"],
  ["drivers/*.ts"],
  ["drivers/system"],
  ["drivers/node"],
  ["drivers/linux"],
  ["transports"],
  ["net"],
  ["streams"],
  ["processes"],
  ["http"],
  ["threads"],
  ["runtime"],
  ["*.ts", "instrument", "testing", "inspect", "bullmq", "eslint"],
  ["cli"],
].map((layer) => layer.map((part) => (part.endsWith(".ts") ? `src/${part}` : `src/${part}/**`)));

const layerRules = {
  files: ["src/**"],
  plugins: { "import-x": importX },
  settings: {
    "import-x/extensions": [".ts"],
    "import-x/resolver-next": [createNodeResolver({ extensions: [".ts"] })],
  },
  rules: {
    "import-x/no-restricted-paths": [
      "error",
      {
        basePath: import.meta.dirname,
        zones: LAYERS.slice(0, -1).map((target, level) => ({
          target,
          from: LAYERS.slice(level + 1).flat(),
          message: "Imports go down only, types included: see docs/architecture.md.",
        })),
      },
    ],
    "import-x/no-cycle": ["error", { ignoreExternal: true }],
    // `import { type A }` still loads the module, but no-cycle takes it for an import of types alone.
    "@typescript-eslint/no-import-type-side-effects": "error",
    "no-restricted-syntax": [
      "error",
      {
        selector: "MetaProperty[meta.name='import']",
        message: "CommonJS and bundles have no import.meta: use base/package-location.ts.",
      },
      {
        selector: "TSImportType Literal[value=/^[.]/]",
        message: "Write import type, which the rule of layers can see.",
      },
    ],
    "no-restricted-imports": [
      "error",
      {
        patterns: [{ regex: "^asyncio-ts(/|$)", message: "Import the file, which the rule of layers can see." }],
      },
    ],
  },
};

// A folder on no layer could import anything, and be imported from anywhere.
const unplacedFolderRules = {
  files: ["src/**"],
  ignores: LAYERS.flat(),
  rules: {
    "no-restricted-syntax": [
      "error",
      { selector: "Program", message: "Give this folder a layer in eslint.config.js." },
    ],
  },
};

export default defineConfig(
  { ignores: ["dist", "build"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ["**/*.ts"],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { project: ["tsconfig.json", "tsconfig.users.json"] } },
    rules: {
      "@typescript-eslint/explicit-function-return-type": ["error", { allowExpressions: true }],
      "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreUsingDeclarations: true }],
      // Any value can be thrown, and the library passes it on unchanged.
      "@typescript-eslint/only-throw-error": "off",
      "@typescript-eslint/prefer-promise-reject-errors": "off",
      // Work is async by contract, whether or not one example of it waits.
      "@typescript-eslint/require-await": "off",
    },
  },
  { rules: { "require-yield": "off" } },
  { files: ["examples/**"], extends: [asyncio.configs.recommended] },
  nodeModuleRules,
  layerRules,
  unplacedFolderRules,
);
