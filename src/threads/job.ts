import nodeModule from "node:module";
import { isAbsolute } from "node:path";
import { pathToFileURL } from "node:url";
import workerThreads from "node:worker_threads";
import { ownFile } from "../base/package-location.ts";
import { show } from "../base/errors.ts";
import { allowForImport } from "../drivers/system/kill-guard.ts";

/** A function, whatever it takes and gives. */
export type AnyFunction = (...args: never[]) => unknown;

declare const signature: unique symbol;

/** Names a module's export, so that another thread or process can run it. It is plain data. */
export interface ThreadFunction<F extends AnyFunction = AnyFunction> {
  /** The absolute URL of the module. */
  readonly moduleUrl: string;
  /** The name of the export: `"default"` unless another was given. */
  readonly exportName: string;
  readonly [signature]?: F;
}

const RIGHT_FORM = 'threadFunction<typeof fn>(new URL("./jobs.js", import.meta.url), "fn")';

/** Names a job: `threadFunction<typeof hash>(new URL("./jobs.js", import.meta.url), "hash")`. */
export function threadFunction<F extends AnyFunction = (...args: unknown[]) => unknown>(
  moduleUrl: URL | string,
  exportName?: string | null,
): ThreadFunction<F> {
  let url = moduleUrl instanceof URL ? moduleUrl.href : moduleUrl;
  if (typeof url === "string" && isAbsolute(url)) {
    url = pathToFileURL(url).href;
  }
  if (typeof url !== "string" || !URL.canParse(url) || typeof (exportName ?? "") !== "string") {
    throw new TypeError(
      `a job needs its module's URL or absolute path, and an export's name, as in ${RIGHT_FORM}; got ${show(moduleUrl)}`,
    );
  }
  return Object.freeze({ moduleUrl: url, exportName: exportName ?? "default" });
}

export function requireJob(job: ThreadFunction): void {
  if (typeof job?.moduleUrl === "string" && typeof job.exportName === "string") return;
  const problem = typeof job === "function" ? "a function cannot cross threads" : `${show(job)} is not a job`;
  throw new TypeError(`${problem}: export the function from a module, and pass ${RIGHT_FORM}`);
}

type Module = Record<string, unknown>;

const modules = new Map<string, Module>();
let importsDone = Promise.resolve();

/** A thread that exits in the middle of an import leaks the file that Node was reading. */
export function whenImportsDone(): Promise<void> {
  return importsDone;
}

async function importModule(url: string): Promise<Module> {
  await enableTsx(url);
  try {
    return (await import(/* webpackIgnore: true */ /* @vite-ignore */ url)) as Module;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_UNKNOWN_FILE_EXTENSION") throw error;
    throw new TypeError(`cannot load ${url}: run under tsx or Node 22.18 and later, or compile it first`, {
      cause: error,
    });
  }
}

let tsxEnabled: Promise<void> | undefined;

/** On some versions of Node, tsx hooks into the main thread only. A worker of a program run under it joins in. */
async function enableTsx(url: string): Promise<void> {
  const flags = [...process.execArgv, ...(process.env.NODE_OPTIONS?.split(" ") ?? [])];
  const flag = flags.map((each) => each.replace(/^--\w+=/, "")).find((each) => /(^|[\\/])tsx([\\/]|$)/.test(each));
  if (flag === undefined || workerThreads.isMainThread) return;
  const base = flag.startsWith("tsx") ? (url.startsWith("file:") ? url : ownFile()) : flag;
  await (tsxEnabled ??= registerTsx(base));
}

async function registerTsx(base: string): Promise<void> {
  // Its CommonJS build, the only one that require can find, cannot register the hooks.
  const api = nodeModule.createRequire(base).resolve("tsx/esm/api").replace(/cjs$/, "mjs");
  const tsx = (await import(/* webpackIgnore: true */ /* @vite-ignore */ pathToFileURL(api).href)) as {
    register(): void;
  };
  tsx.register();
}

function exportOf(module: Module, job: ThreadFunction): AnyFunction {
  const found = module[job.exportName] ?? (module.default as Module | undefined)?.[job.exportName];
  if (typeof found === "function") return found as AnyFunction;
  const name = show(job.exportName);
  if (found !== undefined)
    throw new TypeError(`the export ${name} of ${job.moduleUrl} must be a function, not ${show(found)}`);
  throw new TypeError(`${job.moduleUrl} has no export ${name}; it has ${Object.keys(module).join(", ") || "none"}`);
}

/** Gives the function at once if its module is loaded. */
export function loadJob(job: ThreadFunction): AnyFunction | Promise<AnyFunction> {
  const loaded = modules.get(job.moduleUrl);
  if (loaded !== undefined) return exportOf(loaded, job);
  const importing = allowForImport(() => importModule(job.moduleUrl));
  importsDone = Promise.allSettled([importsDone, importing]).then(() => {});
  return importing.then((module) => {
    modules.set(job.moduleUrl, module);
    return exportOf(module, job);
  });
}

/** A job for each function that a module exports. Those of a CommonJS module may be only on its default export. */
export async function functionsOf(moduleUrl: string): Promise<ThreadFunction[]> {
  const module = await importModule(moduleUrl);
  const exported = { ...(module.default as Module | undefined), ...module };
  const names = Object.keys(exported).filter((name) => typeof exported[name] === "function");
  return names.filter((name) => name !== "module.exports").map((name) => threadFunction(moduleUrl, name));
}
