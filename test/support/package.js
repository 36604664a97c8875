// The package as users get it, outside the checkout.
import assert from "node:assert/strict";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root, scratchFolder, start } from "./programs.js";

/** The options of a test whose tools take long to install. */
export const slow = { skip: !process.env.TEST_FULL && "it installs large tools; npm run test:full runs it" };

const DEFAULTS = { ASYNCIO_DRIVER: "", NODE_PATH: undefined, NO_COLOR: "1", FORCE_COLOR: undefined };

/** Gives `{ code, stdout, stderr }`. */
export function attempt(cwd, program, args, env) {
  return start(program, args, { cwd, timeout: 450_000, env: { ...DEFAULTS, ...env } }).ended;
}

export async function succeed(cwd, program, ...args) {
  const { code, stdout, stderr } = await attempt(cwd, program, args);
  assert.equal(code, 0, `${program} ${args.join(" ")}\n${stdout}${stderr}`);
  return stdout.trim();
}

/** A copy, because packing builds, and other tests are using dist/. */
export function copyOfCheckout(...names) {
  const folder = scratchFolder();
  for (const name of names) cpSync(join(root, name), join(folder, name), { recursive: true });
  return folder;
}

let packed;
/** Gives the path of the library's tarball. */
export const pack = () => (packed ??= packAfresh());

async function packAfresh() {
  const folder = copyOfCheckout("dist", "README.md");
  const manifest = { ...JSON.parse(readFileSync(join(root, "package.json"))), scripts: {} };
  writeFileSync(join(folder, "package.json"), JSON.stringify(manifest));
  return join(folder, await succeed(folder, "npm", "pack", "--silent"));
}

/** A new project with the files of a fixture, if one is named, the packed library, and `tools` from npm. */
export async function project(fixture, ...tools) {
  const folder = scratchFolder();
  writeFileSync(join(folder, "package.json"), "{}");
  if (fixture !== undefined) cpSync(join(root, "test/fixtures", fixture), folder, { recursive: true });
  await succeed(folder, "npm", "install", "--prefer-offline", "--no-audit", await pack(), ...tools);
  return folder;
}

export const tool = (folder, name) => join(folder, "node_modules/.bin", name);
