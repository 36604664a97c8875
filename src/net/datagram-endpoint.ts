import { requireFunction } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import type { Address, Family } from "../drivers/driver.ts";
import { protocolFor } from "../transports/base-transport.ts";
import { type DatagramProtocol, DatagramTransport } from "../transports/datagram-transport.ts";
import { type GivenAddress, requireAddress, requireFamily } from "../transports/addresses.ts";
import { type Network, resolve } from "./network.ts";

export interface DatagramEndpointOptions {
  /** The `{ host, port }` to receive on. By default every interface, on a port that the system picks. */
  localAddress?: GivenAddress | null;
  /** `sendTo` then needs no address. Only this peer's datagrams are received, unless it is a broadcast address. */
  remoteAddress?: GivenAddress | null;
  /** By default that of the addresses, or 4. */
  family?: Family | null;
  /** Lets several sockets, in any process of this user, share the port. */
  reusePort?: boolean | null;
  /** Allows sending to broadcast addresses. */
  allowBroadcast?: boolean | null;
}

const KNOWN_OPTIONS: OptionNames<DatagramEndpointOptions> = {
  localAddress: true,
  remoteAddress: true,
  family: true,
  reusePort: true,
  allowBroadcast: true,
};

export function* createDatagramEndpoint<P extends DatagramProtocol>(
  network: Network,
  factory: () => P,
  options: DatagramEndpointOptions,
): Steps<{ transport: DatagramTransport; protocol: P }> {
  requireFunction(factory, "a protocol factory");
  checkOptions("createDatagramEndpoint", options, KNOWN_OPTIONS);
  const { localAddress, remoteAddress } = options;
  const wanted = options.family ?? undefined;
  const locals =
    localAddress == null ? undefined : yield* resolve(network, requireAddress(localAddress, "localAddress", 0), wanted);
  const remotes =
    remoteAddress == null
      ? undefined
      : yield* resolve(network, requireAddress(remoteAddress, "remoteAddress", 1), wanted);
  const offers = (list: typeof locals, family: Family): boolean => list?.some((each) => each.family === family) ?? true;
  // With no handshake there is no way to try both, and a name that has both is more often served on IPv4.
  const family = (wanted ? [requireFamily(wanted)] : ([4, 6] as const)).find(
    (each) => offers(locals, each) && offers(remotes, each),
  );
  if (family === undefined) throw new RangeError("localAddress and remoteAddress must both be IPv4, or both IPv6");
  const pick = (list: typeof locals): Address | undefined => {
    const found = list?.find((each) => each.family === family);
    return found && { host: found.host, port: found.port };
  };
  const channel = yield* network.driver.openDatagram({
    family,
    local: pick(locals),
    remote: pick(remotes),
    reusePort: options.reusePort ?? false,
    allowBroadcast: options.allowBroadcast ?? false,
  });
  const protocol = protocolFor(channel, factory);
  const transport = new DatagramTransport(network.loop, channel, protocol);
  transport.notify("connectionMade", transport);
  return { transport, protocol };
}
