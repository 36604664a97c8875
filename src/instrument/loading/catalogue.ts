/** How each supported package is known: by its name on npm, by its ES modules, and by its text inside a bundle. */
import type { Instrumentation } from "../base/instrumentation.ts";
import { PACKAGES } from "../packages/index.ts";

export type OptionName = keyof typeof PACKAGES;

export const OPTION_NAMES = Object.keys(PACKAGES) as OptionName[];

const BY_NPM_NAME = new Map(Object.values(PACKAGES).map((each) => [each.name, each]));

export function instrumentationOf(npmName: string): Instrumentation | undefined {
  return BY_NPM_NAME.get(npmName);
}

export function optionNameOf(instrumentation: Instrumentation): OptionName {
  return OPTION_NAMES.find((name) => PACKAGES[name] === instrumentation)!;
}

/**
 * The packages that have a build in ES modules: each file through which a program reaches it, the main one first, and
 * the export that is the package's default import there.
 */
export const ES_MODULES: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  postgres: { "src/index.js": "default" },
  openai: { "index.mjs": "default", "client.mjs": "OpenAI" },
  "@anthropic-ai/sdk": { "index.mjs": "default", "client.mjs": "Anthropic" },
};

/**
 * Strings of each package's own, which a minifier keeps. A bundle that has all of them has the package. Each has a "~"
 * to leave out, so that a bundle of this file does not match.
 */
export const FINGERPRINTS: Readonly<Record<OptionName, readonly string[]>> = {
  pg: ["You cannot reuse~ a client", "Client was passed a null~ or undefined query"],
  tarn: ["Tarn: opt.create~ function", "Tarn: opt.max is~ smaller"],
  prisma: ["prisma-client-~request", "Concurrent nested transactions~ are not supported"],
  postgres: ["Query not called as a~ tagged template", "UNDEFINED~_VALUE"],
  mysql2: ["got packets out~ of order", "Unexpected packet while no~ commands"],
  ioredis: ["Connection in subscriber~ mode", "enableOfflineQueue options~ is false"],
  dataloader: ["DataLoader must be~ constructed with", "The loader.loadMany()~ function"],
  undici: ["invalid keepAlive~TimeoutThreshold", "unsupported maxKeep~AliveTimeout"],
  openai: ["OPENAI_~ORG_ID", "X-Stainless-~Retry-Count", "OpenAI-~Organization"],
  anthropic: ["ANTHROPIC_~AUTH_TOKEN", "X-Stainless-~Retry-Count", "anthropic-dangerous-~direct-browser-access"],
};
