/**
 * Node binds a server's address, so that every option, error and `address()` is its own. Then the driver does the
 * accepting, and the server is left a handle that only names the address, and closes the listener.
 *
 * HTTPS, HTTP/2, the `node` driver, workers of `node:cluster`, and the options `fd` and `handle` keep Node's own sockets.
 * A connection also changes to one when it is upgraded, wrapped in TLS or sent to a child, and when it has long been the
 * server's only one.
 */
import { unlinkSync } from "node:fs";
import type { Server } from "node:net";
import { resolve } from "node:path";
import type { Acceptor, AdoptedListener, Driver } from "../../drivers/driver.ts";
import { sparingFile } from "../../drivers/node/node-listener.ts";
import { descriptorOf } from "../../drivers/node/socket-channel.ts";
import { loadSyscalls } from "../../drivers/system/syscalls.ts";
import { suitsChannels } from "./admit.ts";
import { type Handle, idleHandle, swapHandle } from "./node-internals.ts";

/** As libuv does. A server that has given up its privileges may not remove its own path. */
function removeIfPossible(file: string): void {
  try {
    unlinkSync(file);
  } catch {
    // It stays, or is gone already.
  }
}

function tie(handle: Handle, listener: AdoptedListener, file: string | undefined): Handle {
  const own = Object.getPrototypeOf(handle) as Handle;
  return Object.assign(handle, {
    close(...args: unknown[]) {
      if (file !== undefined) removeIfPossible(file);
      listener.close();
      own.close.apply(handle, args);
    },
    ref: () => listener.keepProcessAlive(true),
    unref: () => listener.keepProcessAlive(false),
  });
}

/** Call it as the server begins to listen. It leaves the server as it is if the driver cannot do better. */
export function takeOver(server: Server, driver: Driver, acceptor: Acceptor): void {
  const fd = descriptorOf(server);
  if (fd === undefined || driver.adoptListener === undefined || !suitsChannels(server)) return;
  const syscalls = loadSyscalls()!;
  const copies = [syscalls.duplicate(fd), syscalls.duplicate(fd)] as const;
  if (copies.some((copy) => copy < 0)) return copies.forEach((copy) => copy >= 0 && syscalls.close(copy));
  const address = server.address();
  const file = typeof address === "string" && !address.startsWith("\0") ? resolve(address) : undefined;
  const listener = driver.adoptListener(copies[0], acceptor);
  const original = swapHandle(server, tie(idleHandle(server, copies[1]), listener, file))!;
  if (file === undefined) original.close();
  else sparingFile(file, () => original.close());
}
