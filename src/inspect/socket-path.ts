import { lstatSync } from "node:fs";
import { NotImplementedError, RuntimeError } from "../base/errors.ts";

/** Fixed, not taken from TMPDIR, so that a service and a shell agree on it. */
export function socketFolder(): string {
  const uid = process.geteuid?.();
  if (uid === undefined)
    throw new NotImplementedError("inspection needs Unix sockets with file permissions, which Windows lacks");
  return `/tmp/asyncio-ts-${uid}`;
}

/** Anyone may create names in /tmp, so the folder is trusted only if it is this user's alone. */
export function requirePrivate(folder: string): void {
  const stats = lstatSync(folder);
  if (stats.isDirectory() && stats.uid === process.geteuid!() && (stats.mode & 0o077) === 0) return;
  throw new RuntimeError(`${folder} must be a folder that only this user can open: remove it, and try again`);
}
