/** Servers in the workers of `node:cluster`. As with Node's own, the primary listens and hands the connections out. */
import type { Steps } from "../core/strand.ts";
import type { Acceptor, Channel, Endpoint, Listener, ListenOptions } from "../drivers/driver.ts";
import { NodeListener } from "../drivers/node/node-listener.ts";
import { isClusterWorker } from "../drivers/node/set-up.ts";
import type { Network } from "./network.ts";
import type { Server } from "./server.ts";

export function hasPrimary(network: Network): boolean {
  return network.driver.name !== "simulated" && isClusterWorker() && process.connected;
}

export function listenThroughPrimary(
  { driver, loop }: Network,
  endpoint: Endpoint,
  options: ListenOptions,
  server: Server,
): Steps<Listener> {
  const acceptor: Acceptor = {
    accepted(channel: Channel) {
      const fd = driver.name === "node" ? undefined : channel.detachDescriptor?.();
      server.accepted(fd === undefined ? channel : driver.adopt(fd));
    },
    acceptFailed: (error) => server.acceptFailed(error),
  };
  return new NodeListener(loop.scheduler, endpoint, options, acceptor).share(() => server.close());
}
