import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import tseslint from "typescript-eslint";

// Top to bottom. A folder may import from its own row and from the rows below it.
const layers = [["testing", "inspect"], ["runtime"], ["io", "threads"], ["drivers"], ["tasks", "sync"], ["core"]];

const layerRules = layers.slice(1).map((folders, above) => ({
  files: folders.map((folder) => `src/${folder}/**`),
  rules: {
    "no-restricted-imports": [
      "error",
      {
        patterns: [
          {
            regex: "^node:(?!(worker_threads|timers/promises)$)",
            allowTypeImports: true,
            message: "Use process.getBuiltinModule: an import loads all that the module exports, on every start.",
          },
          {
            regex: `^(\\.\\./)+(${layers
              .slice(0, above + 1)
              .flat()
              .join("|")})/`,
            message: "Imports go down the layers only; see docs/architecture.md.",
          },
        ],
      },
    ],
  },
}));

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
  layerRules,
);
