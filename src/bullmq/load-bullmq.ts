import nodeModule from "node:module";
import type * as BullMQ from "bullmq";
import { distFolder, ownFile } from "../base/package-location.ts";
import { RuntimeError } from "../base/errors.ts";

const INSTALL = "npm install bullmq@6 ioredis";

let loaded: typeof BullMQ | undefined;

/**
 * Loaded on first use, so that a program can import this entry point and still run without BullMQ. The version is
 * checked here, since a range in package.json would stop a project that has an older one from installing this package.
 */
export function loadBullMQ(): typeof BullMQ {
  if (loaded !== undefined) return loaded;
  const require = nodeModule.createRequire(ownFile());
  try {
    require.resolve("bullmq");
  } catch (cause) {
    const where = distFolder() === undefined ? " beside the bundle" : "";
    throw new RuntimeError(`asyncio-ts/bullmq needs BullMQ, which is not installed${where}: ${INSTALL}`, { cause });
  }
  const bullmq = require("bullmq") as typeof BullMQ;
  if (typeof bullmq.Queue.prototype.getBackend !== "function") {
    throw new RuntimeError(`asyncio-ts/bullmq needs BullMQ 6, and an older one is installed: ${INSTALL}`);
  }
  return (loaded = bullmq);
}
