/** Has Node bind a server's address, and the loop's driver accept its clients where that is faster. */
import type { ListenOptions } from "node:net";
import type { OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import type { Acceptor } from "../drivers/driver.ts";
import { isClusterWorker } from "../drivers/node/set-up.ts";
import { currentNetwork } from "../net/network.ts";
import { hostOf, type Port } from "../transports/addresses.ts";
import type { AnyHttpServer } from "./http-server.ts";
import type { HttpService } from "./http-service.ts";
import { takeOver } from "./sockets/take-over.ts";

export interface PlaceOptions extends Omit<ListenOptions, "signal" | "port"> {
  /** Another name for `host`. */
  hostname?: string | null;
  /** The port to listen on. With 0, the system picks one. */
  port?: Port;
}

/** Those after `hostname` go to Node, which takes the last four though its types for Node 20 do not have them. */
export const LISTEN_OPTIONS: OptionNames<PlaceOptions & Record<"fd" | "handle" | "reusePort" | "signal", unknown>> = {
  hostname: true,
  host: true,
  port: true,
  path: true,
  backlog: true,
  exclusive: true,
  ipv6Only: true,
  readableAll: true,
  writableAll: true,
  fd: true,
  handle: true,
  reusePort: true,
  signal: true,
};

/** A descriptor that the program or a cluster's primary gave is not the library's to replace. */
function bindsItself(options: PlaceOptions): boolean {
  return !("fd" in options || "handle" in options) && (options.exclusive === true || !isClusterWorker());
}

/** The service is made only once the options are known to be good, since nothing but running it undoes that. */
export function* listenAndServe(
  server: AnyHttpServer,
  options: PlaceOptions,
  makeService: () => HttpService,
): Steps<void> {
  const listenOptions = { ...options, host: hostOf(options) };
  const { driver, loop } = currentNetwork();
  const service = makeService();
  const acceptor: Acceptor = {
    accepted: (channel) => service.clients.accept(channel),
    acceptFailed(exception) {
      const message =
        "An HTTP server cannot accept clients for now; it will keep trying. Check ulimit -n, or for a leak";
      loop.facade.callExceptionHandler({ message, exception });
    },
  };
  const onListening = (): void => void (bindsItself(options) && takeOver(server, driver, acceptor));
  server.prependOnceListener("listening", onListening);
  try {
    yield* service.run(() => server.listen(listenOptions));
  } finally {
    server.off("listening", onListening);
  }
}
