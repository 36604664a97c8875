/** Where in the user's code something happened. */
import { join, sep } from "node:path";
import { pathToFileURL } from "node:url";
import { distFolder } from "../../base/package-location.ts";
import { captureStack } from "../../base/stack.ts";

/** How many open loops are in debug mode: one cheap check keeps the cost off all the others. */
export const debugging = { loops: 0 };

const MOST_FRAMES = 40;
/** How Node, Deno and Bun name their own code. */
const RUNTIMES_OWN = /(^| |\()(node|ext|native|unknown|internal):/;
let libraryFolders: string[] | undefined;

/** Frames name dist/, or src/ when source maps are on; as URLs or as paths. A bundle's can be told only by its map. */
function findLibraryFolders(): string[] {
  const dist = distFolder();
  if (dist === undefined) return [join(sep, "node_modules", "asyncio-ts", sep)];
  return [join(dist, sep), join(dist, "..", "src", sep)].flatMap((path) => [path, pathToFileURL(path).href]);
}

function isUsers(frame: string): boolean {
  libraryFolders ??= findLibraryFolders();
  return (
    /:\d+:\d+\)?$/.test(frame) && !RUNTIMES_OWN.test(frame) && !libraryFolders.some((folder) => frame.includes(folder))
  );
}

/** The user's frames in a stack trace, innermost first, as `name (file:line:column)`. */
export function usersFrames(stack: unknown): string[] {
  return Array.from(String(stack).matchAll(/^ +at (?:async )?(.*)$/gm), (match) => match[1]!).filter(isUsers);
}

export class CallSite {
  declare private readonly stack: unknown;

  constructor(mostFrames = MOST_FRAMES) {
    captureStack(this, CallSite, mostFrames);
  }

  mentions(name: string): boolean {
    return String(this.stack).includes(`${name} `);
  }

  frames(): string[] {
    return usersFrames(this.stack);
  }

  /** Whether the user's code is running, and not merely waiting. From Node 26, a stack may end in another task's waiters. */
  hasCaller(): boolean {
    return usersFrames(String(this.stack).replace(/^ +at async .*$/gm, "")).length > 0;
  }

  format(): string {
    return this.frames()
      .map((frame) => `    at ${frame}`)
      .join("\n");
  }
}

/** Where a future, handle, coroutine or resource was made. */
export const creationSites = new WeakMap<object, CallSite>();
/** Where an awaitable was last awaited. */
export const waitSites = new WeakMap<object, CallSite>();

export function noteWaitSite(awaitable: object): void {
  waitSites.set(awaitable, new CallSite());
}
