/** Finds the installed copies of a few packages without loading them. It reads folders, and few manifests. */
import { type Dirent, existsSync, readdirSync, realpathSync } from "node:fs";
import { dirname, join } from "node:path";
import { ownFile } from "../../base/package-location.ts";
import { type Installed, packageIn, readManifest } from "./manifests.ts";

/** The most folders that are listed in one search. */
const MOST_LISTED = 2000;
/** The most folders beside the program that are tried for a node_modules of their own. */
const MOST_SIBLINGS = 100;

function realPath(path: string): string | undefined {
  try {
    return realpathSync.native(path);
  } catch {
    return undefined;
  }
}

/** The file that Node was started with, if it was started with one. */
export function programFile(): string | undefined {
  const given = process.argv[1];
  return given === undefined ? undefined : (realPath(`${given}.js`) ?? realPath(given));
}

function aliasesIn(project: string, names: readonly string[]): string[] {
  const { dependencies, devDependencies, optionalDependencies } = readManifest(project);
  return [dependencies, devDependencies, optionalDependencies]
    .flatMap((group) => Object.entries(Object(group) as object))
    .filter(([, range]) => names.some((name) => `${range}@`.startsWith(`npm:${name}@`)))
    .map(([alias]) => alias);
}

/**
 * Looks in each node_modules above the program, the working folder and this library, in those of the folders beside
 * the program, in the ones nested in all those, and in pnpm's store.
 */
export function findInstalled(names: readonly string[]): Installed[] {
  const found = new Set<Installed>();
  const visited = new Set<string>();
  let listed = 0;

  function list(folder: string): Dirent[] {
    try {
      return listed++ < MOST_LISTED
        ? readdirSync(folder, { withFileTypes: true }).filter((each) => !each.isFile())
        : [];
    } catch {
      return [];
    }
  }

  function visit(project: string, withAliases = false): void {
    const folder = existsSync(`${project}/node_modules`) ? realPath(`${project}/node_modules`) : undefined;
    if (folder === undefined || visited.has(folder)) return;
    visited.add(folder);
    for (const name of withAliases ? [...names, ...aliasesIn(project, names)] : names) {
      const real = existsSync(`${folder}/${name}`) ? realPath(`${folder}/${name}`) : undefined;
      const installed = real === undefined ? undefined : packageIn(real);
      if (installed !== undefined && names.includes(installed.name)) found.add(installed);
    }
    for (const { name } of list(folder)) {
      const path = `${folder}/${name}`;
      if (name.startsWith("@")) for (const inner of list(path)) visit(`${path}/${inner.name}`);
      else if (name === ".pnpm" || name === ".store") visitStore(path);
      else if (!name.startsWith(".")) visit(path);
    }
  }

  function visitStore(store: string): void {
    const prefixes = names.map((name) => `${name.replace("/", "+")}@`);
    for (const { name } of list(store))
      if (prefixes.some((prefix) => name.startsWith(prefix))) visit(join(store, name));
  }

  const program = programFile();
  for (const start of [program, join(process.cwd(), "package.json"), ownFile()]) {
    for (let path = start; path !== undefined && dirname(path) !== path; path = dirname(path))
      visit(dirname(path), true);
  }
  if (program !== undefined) {
    for (const { name } of list(dirname(program)).slice(0, MOST_SIBLINGS)) visit(join(dirname(program), name));
  }
  return [...found];
}
