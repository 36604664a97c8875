/** Which installed package a file belongs to. The name is the manifest's, since an alias gives the folder another. */
import { readFileSync } from "node:fs";
import { join } from "node:path";

export interface Installed {
  readonly folder: string;
  readonly name: string;
  readonly version: string;
}

const PACKAGE_FOLDER = /^.*[\\/]node_modules[\\/](?:@[^\\/]+[\\/])?[^\\/]+(?=[\\/])/;

/** Prisma's older generator copies its runtime into the program's own folders, under a name with a hash. */
const GENERATED_FOLDER = /^.*(?=[\\/]runtime[\\/]client\.js$)/;
const GENERATED_NAME = /^prisma-client-[\da-f]+$/;

const known = new Map<string, Installed | undefined>();

/** The fields of the folder's package.json, or none if it cannot be read. */
export function readManifest(folder: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(readFileSync(join(folder, "package.json"), "utf8"))) as Record<string, unknown>;
  } catch {
    return {};
  }
}

export function packageIn(folder: string): Installed | undefined {
  if (!known.has(folder)) {
    const { name, version } = readManifest(folder);
    const isWhole = typeof name === "string" && typeof version === "string";
    known.set(folder, isWhole ? { folder, name: name.replace(GENERATED_NAME, "@prisma/client"), version } : undefined);
  }
  return known.get(folder);
}

/** `undefined` for a file outside every node_modules. */
export function packageOf(file: string): Installed | undefined {
  const folder = (PACKAGE_FOLDER.exec(file) ?? GENERATED_FOLDER.exec(file))?.[0];
  return folder === undefined ? undefined : packageIn(folder);
}

/** A prerelease counts as the version that it leads to. */
export function isAtLeast(version: string, least: string): boolean {
  const [left, right] = [version, least].map((text) => text.split(".", 3).map((part) => parseInt(part, 10)));
  const differing = right!.findIndex((part, place) => part !== left![place]);
  return differing < 0 || left![differing]! > right![differing]!;
}
