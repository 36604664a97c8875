import net, { type Socket as NodeSocket } from "node:net";
import { type Duration, toSeconds } from "../base/duration.ts";
import { requireFunction, show } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import type { Channel, Family } from "../drivers/driver.ts";
import { SocketChannel } from "../drivers/node/socket-channel.ts";
import { protocolFor } from "../transports/base-transport.ts";
import { dial, dialUnix, interleave } from "./dial.ts";
import { Socket } from "./raw/socket.ts";
import {
  checkOptionsWithTls,
  CLIENT_TLS_OPTIONS,
  clientTls,
  type ClientTlsOptions,
  SERVER_TLS_OPTIONS,
  serverTls,
  type ServerTlsOptions,
  type Tls,
} from "./tls.ts";
import { type Protocol, keepAliveSeconds, Transport } from "../transports/transport.ts";
import { type GivenAddress, requireAddress, requirePath } from "../transports/addresses.ts";
import { type Network, resolve } from "./network.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

export type ConnectionOptions = GivenAddress & ConnectionSettings;

export interface ConnectionSettings extends ClientTlsOptions {
  /** Uses only the host's IPv4 addresses, or only its IPv6 ones. By default both are tried. */
  family?: Family | null;
  /** The `{ host, port }` to connect from. By default, or for a port of 0, the system picks. */
  localAddress?: GivenAddress | null;
  /** How long one address has before the next is tried beside it. 250 ms by default; `Infinity` tries one at a time. */
  happyEyeballsDelay?: Duration | null;
  /**
   * Probes the peer once the connection has been idle this long; `true` is 60 s. The peer gets ten probes, a second
   * apart, and the connection fails with `ETIMEDOUT` if it answers none. On systems other than Linux, the probes are
   * Node's.
   */
  keepAlive?: Duration | boolean | null;
}

export interface UnixConnectionOptions extends ClientTlsOptions {
  /** The socket's file. On Linux, a leading `"\0"` names an abstract socket. */
  path: string;
}

export const CONNECTION_OPTIONS: OptionNames<ConnectionOptions> = {
  host: true,
  hostname: true,
  port: true,
  family: true,
  localAddress: true,
  happyEyeballsDelay: true,
  keepAlive: true,
  ...CLIENT_TLS_OPTIONS,
};
export const UNIX_CONNECTION_OPTIONS: OptionNames<UnixConnectionOptions> = { path: true, ...CLIENT_TLS_OPTIONS };

/** What the loop's connecting methods give. */
export interface Connection<P> {
  /** The open connection or pipe. */
  transport: Transport;
  /** What the factory made. Its `connectionMade` has been called. */
  protocol: P;
}

function* establish<P extends Protocol>(
  loop: LoopCore,
  channel: Channel,
  factory: () => P,
  tls: Tls | undefined,
): Steps<Connection<P>> {
  if (tls !== undefined) channel = yield* tls.secure(loop, channel);
  return attach(loop, channel, factory, tls);
}

export function attach<P extends Protocol>(
  loop: LoopCore,
  channel: Channel,
  factory: () => P,
  tls?: Tls,
): Connection<P> {
  const protocol = protocolFor(channel, factory);
  const transport = new Transport(loop, channel, protocol, tls?.shutdownTimeout);
  return { transport: transport.start(), protocol };
}

export function* connectPipe<P extends Protocol>(
  loop: LoopCore,
  factory: () => P,
  open: () => Channel,
): Steps<Connection<P>> {
  requireFunction(factory, "a protocol factory");
  return attach(loop, open(), factory);
}

export function* createConnection<P extends Protocol>(
  network: Network,
  factory: () => P,
  options: ConnectionOptions,
): Steps<Connection<P>> {
  requireFunction(factory, "a protocol factory");
  const address = requireAddress(options, "the options", 1);
  const tls = clientTls(options, address.host);
  const keepAlive = keepAliveSeconds(options.keepAlive);
  const delay = toSeconds(options.happyEyeballsDelay ?? 0.25);
  const family = options.family ?? undefined;
  const locals =
    options.localAddress && (yield* resolve(network, requireAddress(options.localAddress, "localAddress", 0), family));
  const remotes = yield* resolve(network, address, family);
  const routes = (remotes.length > 1 ? interleave(remotes) : remotes).map(({ host, port, family }) => ({
    remote: { host, port },
    local: locals ? (locals.find((each) => each.family === family) ?? null) : undefined,
  }));
  const channel = yield* dial(network, routes, delay, address);
  if (keepAlive !== undefined) channel.setKeepAlive(keepAlive);
  const connection = yield* establish(network.loop, channel, factory, tls);
  connection.transport.noteDialled(address.host);
  return connection;
}

export function* createUnixConnection<P extends Protocol>(
  network: Network,
  factory: () => P,
  options: UnixConnectionOptions,
): Steps<Connection<P>> {
  requireFunction(factory, "a protocol factory");
  const path = requirePath(options?.path);
  const tls = clientTls(options, undefined);
  return yield* establish(network.loop, yield* dialUnix(network, path), factory, tls);
}

export function* connectAcceptedSocket<P extends Protocol>(
  network: Network,
  factory: () => P,
  socket: Socket | NodeSocket,
  options: ServerTlsOptions,
): Steps<Connection<P>> {
  requireFunction(factory, "a protocol factory");
  checkOptionsWithTls("connectAcceptedSocket", options, SERVER_TLS_OPTIONS);
  const tls = serverTls(options);
  let channel: Channel;
  if (socket instanceof Socket && socket.type === "stream") {
    channel = network.driver.adopt(socket.detach());
  } else if (socket instanceof net.Socket) {
    channel = new SocketChannel(network.loop.scheduler, socket.setNoDelay(true));
  } else {
    throw new TypeError(`connectAcceptedSocket() takes a stream Socket or a net.Socket, not ${show(socket)}`);
  }
  return yield* establish(network.loop, channel, factory, tls);
}
