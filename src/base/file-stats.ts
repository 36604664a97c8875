/**
 * How the library asks what a file is, where the answer may be a pipe or a socket.
 *
 * Node keeps the last answer in numbers in one array. On Node 20 and 22, `realpathSync` reads that array as if it
 * described its own path, and follows no more links if it says pipe or socket. The next `import` then loads a second
 * copy of a package that is reached through a link, as all are under pnpm. Answers in bigints are kept elsewhere.
 */
import { type BigIntStats, fstatSync, lstatSync, unlinkSync } from "node:fs";

export function statsOfDescriptor(fd: number): BigIntStats {
  return fstatSync(fd, { bigint: true });
}

/** Does not follow a link. */
export function statsOfPath(path: string): BigIntStats {
  return lstatSync(path, { bigint: true });
}

export function isPipeOrSocket(fd: number): boolean {
  const stats = statsOfDescriptor(fd);
  return stats.isFIFO() || stats.isSocket();
}

/** Removes the file if it is there. `rmSync` would first ask what it is, in numbers. */
export function removeFile(path: string): void {
  try {
    unlinkSync(path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOENT") throw error;
  }
}
