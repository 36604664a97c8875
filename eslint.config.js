import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import tseslint from "typescript-eslint";

// Each takes milliseconds to load. The build defers a default import to its first use.
const SLOW_MODULES = "child_process|cluster|dgram|dns|fs/promises|https?|net|stream|tls|tty|v8|worker_threads";

const nodeModuleRules = {
  files: ["src/**"],
  rules: {
    "no-restricted-properties": [
      "error",
      { object: "process", property: "getBuiltinModule", message: "Write an import: the build does this." },
    ],
    "@typescript-eslint/no-restricted-imports": [
      "error",
      {
        patterns: [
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
  nodeModuleRules,
);
