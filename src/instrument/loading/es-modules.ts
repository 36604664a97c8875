/**
 * Sees the supported packages that are loaded as ES modules. There are two cases. Node links all the static imports of
 * a program before it runs the first, so no hook of ours sees those: each installed copy is asked for instead. One that
 * is loaded later passes a hook, which adds a line to its end that reports it.
 */
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { existsSync } from "node:fs";
import nodeModule from "node:module";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import workerThreads from "node:worker_threads";
import type { Patches } from "../base/patches.ts";
import { ES_MODULES } from "./catalogue.ts";
import { type OnLoaded, supportedPackageOf } from "./commonjs.ts";
import { type Installed, isAtLeast } from "./manifests.ts";

type Namespace = Record<string, unknown>;

const CHANNEL = "asyncio-ts:module";
/** With the module's own URL in place of each `SELF`. */
const REPORT =
  `\n;import * as asyncioTsSelf from SELF;process.getBuiltinModule("node:diagnostics_channel")` +
  `.channel("${CHANNEL}").publish({ url: SELF, namespace: asyncioTsSelf });\n`;

/** Another copy of this library may have added the line already. */
export function withReport(source: string, url: string): string {
  return source.includes(CHANNEL) ? source : source + REPORT.split("SELF").join(JSON.stringify(url));
}

/** The same as a module, for the thread in which `module.register` runs hooks. It is text so that a bundle has it too. */
function hookModule(files: RegExp): string {
  return `export async function load(url, context, next) {
    const loaded = await next(url, context);
    if (loaded.format !== "module" || !${String(files)}.test(url)) return loaded;
    const source = typeof loaded.source === "string" ? loaded.source : new TextDecoder().decode(loaded.source);
    if (source.includes("${CHANNEL}")) return loaded;
    return { ...loaded, source: source + ${JSON.stringify(REPORT)}.split("SELF").join(JSON.stringify(url)) };
  }`;
}

/** Matches the URL of each file that reports itself. `installed` adds the folders of aliases. */
export function reportingFiles(installed: readonly Installed[]): RegExp {
  const folders = [
    ...Object.keys(ES_MODULES).map((name) => [name, `/node_modules/${name}`] as const),
    ...installed.map(({ name, folder }) => [name, pathToFileURL(folder).pathname] as const),
  ];
  const paths = folders.flatMap(([name, folder]) => Object.keys(ES_MODULES[name]!).map((file) => `${folder}/${file}`));
  return new RegExp(`(?:${paths.map((path) => path.replace(/[^\w]/g, "\\$&")).join("|")})$`);
}

export interface Report {
  readonly url: string;
  readonly namespace: Namespace;
}

export function takeReport({ url, namespace }: Report, onLoaded: OnLoaded): void {
  const installed = supportedPackageOf(fileURLToPath(url));
  const entry = Object.entries(ES_MODULES[installed?.name ?? ""] ?? {}).find(([file]) => url.endsWith(`/${file}`));
  if (entry !== undefined) onLoaded(installed!, () => namespace[entry[1]]);
}

export function subscribeToReports(patches: Patches, onLoaded: OnLoaded): void {
  const listener = (message: unknown): void => takeReport(message as Report, onLoaded);
  subscribe(CHANNEL, listener);
  patches.onUndo(() => unsubscribe(CHANNEL, listener));
}

/** Before these, hooks in the same thread break `require.cache` in imported CommonJS, and other people's hooks. */
const SOUND_HOOKS_FROM: Readonly<Record<string, string>> = { 22: "22.22.3", 24: "24.11.1", 25: "25.1.0" };

interface Loaded {
  format?: string;
  source?: string | Uint8Array;
}
type LoadHook = (url: string, context: unknown, next: (url: string, context: unknown) => Loaded) => Loaded;

export function hookImports(installed: readonly Installed[]): void {
  const files = reportingFiles(installed);
  const { node } = process.versions;
  const { registerHooks } = nodeModule as { registerHooks?: (hooks: { load: LoadHook }) => unknown };
  if (registerHooks !== undefined && isAtLeast(node, SOUND_HOOKS_FROM[parseInt(node, 10)] ?? "26.0.0")) {
    registerHooks({
      load(url, context, next) {
        const loaded = next(url, context);
        if (loaded.format !== "module" || !files.test(url)) return loaded;
        const source = typeof loaded.source === "string" ? loaded.source : new TextDecoder().decode(loaded.source);
        return { ...loaded, source: withReport(source, url) };
      },
    });
    return;
  }
  // These hooks start a thread, so they need a reason. That thread runs `--require` too, and has no parent port.
  if (installed.length === 0 || (!workerThreads.isMainThread && workerThreads.parentPort === null)) return;
  nodeModule.register(`data:text/javascript,${encodeURIComponent(hookModule(files))}`);
}

interface Compilable {
  filename: string;
  exports: Namespace;
  _compile(source: string, file: string, format: "module"): unknown;
}

export const canRequireEsModules = (process.features as { require_module?: boolean }).require_module === true;

/** The step of `require` that follows the reading of an ES module, below every tool's hooks. Gives the namespace. */
export function runEsModule(file: string, source: string): Namespace {
  const module = new nodeModule.Module(file) as unknown as Compilable;
  module.filename = file;
  module._compile(source, file, "module");
  return module.exports;
}

/** Node ignores the source of a module that it has already linked, and keeps nothing of one that does not parse. */
function runIfLinked(file: string): Namespace | undefined {
  try {
    return runEsModule(file, "(");
  } catch (error) {
    if ((error as Error).name === "SyntaxError") return undefined;
    throw error;
  }
}

/**
 * Reports those of `installed` that the program imports, and loads none of the others. Gives the rest. Where Node cannot
 * say, as while an import is under way, `onUnsure` gets a function that imports the copy.
 */
export function forEachImported(
  installed: readonly Installed[],
  onLoaded: OnLoaded,
  onUnsure?: (copy: Installed, load: () => Promise<unknown>) => void,
): Installed[] {
  return installed.filter((copy) => {
    for (const [name, exported] of Object.entries(ES_MODULES[copy.name]!)) {
      const file = join(copy.folder, name);
      if (!existsSync(file)) continue;
      let namespace: Namespace | undefined;
      let isSure = canRequireEsModules;
      try {
        if (canRequireEsModules) namespace = runIfLinked(file);
      } catch {
        isSure = false;
      }
      if (!isSure) onUnsure?.(copy, async () => (await importFile(file))[exported]);
      else if (namespace !== undefined) onLoaded(copy, () => namespace[exported]);
      else continue;
      return false;
    }
    return true;
  });
}

function importFile(file: string): Promise<Namespace> {
  return import(/* webpackIgnore: true */ /* @vite-ignore */ pathToFileURL(file).href) as Promise<Namespace>;
}
