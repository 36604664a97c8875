import { chmodSync, mkdirSync } from "node:fs";
import net, { type Socket } from "node:net";
import { removeFile } from "../base/file-stats.ts";
import { getEventLoop, outsideScopes } from "../core/current.ts";
import { RuntimeError } from "../base/errors.ts";
import { isMainThread } from "../processes/signals.ts";
import { snapshotWithPlaces } from "./snapshot.ts";
import { requirePrivate, socketFolder } from "./socket-path.ts";
import { armTidyUp, exitHooks, liveLoops } from "../core/loop/exit.ts";

/** What `allowInspection` gives. `using` closes it. */
export interface Inspection extends Disposable {
  /** The Unix socket. */
  readonly path: string;
  /** Stops answering, and removes the socket. */
  close(): void;
}

const CLIENT_TIMEOUT_MS = 10_000;
let current: Inspection | undefined;

function report(exception: unknown): void {
  getEventLoop().callExceptionHandler({ message: "This process cannot be inspected", exception });
}

/** Each client is sent one snapshot. Nothing that it sends is read. */
function answer(client: Socket): void {
  const drop = (): void => void client.destroy();
  client.on("error", drop).setTimeout(CLIENT_TIMEOUT_MS, drop).unref();
  snapshotWithPlaces(liveLoops).then((taken) => client.end(JSON.stringify(taken), drop), report);
}

/**
 * Lets `npx asyncio-ts ps`, `pstree` and `top` see the main thread's tasks, over a Unix socket that only this user
 * can open. It is read-only, and does not keep the process alive.
 *
 * The socket is `/tmp/asyncio-ts-UID/PID.sock`. Each line shows the place of the task's library wait, with or without
 * debug mode. Control characters in names are escaped.
 */
export function allowInspection(): Inspection {
  if (!isMainThread()) throw new RuntimeError("only the main thread can allow inspection");
  if (current !== undefined) return current;
  const folder = socketFolder();
  const path = `${folder}/${process.pid}.sock`;
  mkdirSync(folder, { recursive: true, mode: 0o700 });
  requirePrivate(folder);
  removeFile(path);
  const server = outsideScopes(() =>
    net.createServer({ pauseOnConnect: true }, answer).listen({ path, exclusive: true }),
  );
  server.on("error", report).unref();
  if (server.listening) chmodSync(path, 0o600);
  const close = (): void => {
    if (!exitHooks.delete(close)) return;
    current = undefined;
    server.close();
    removeFile(path);
  };
  armTidyUp();
  exitHooks.add(close);
  return (current = { path, close, [Symbol.dispose]: close });
}

/** For `ASYNCIO_INSPECT`, which workers inherit, and which must not stop a program from running. */
export function allowFromEnvironment(): void {
  try {
    if (isMainThread()) allowInspection();
  } catch (error) {
    report(error);
  }
}
