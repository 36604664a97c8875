/** Node's TLS asks the system for a connection's addresses, and the system knows nothing of a relayed one. */
import type { Duplex } from "node:stream";
import type { TLSSocket } from "node:tls";
import type { Names } from "../../drivers/node/socket-channel.ts";
import type { AnyHttpServer } from "../../http/http-server.ts";
import { addressInfo } from "../../http/sockets/channel-socket.ts";
import { wrappedBy } from "../../net/tls.ts";

const namesOf = new WeakMap<Duplex, Names>();

export function rememberNames(stream: Duplex, names: Names): void {
  namesOf.set(stream, names);
}

function showNames(socket: Duplex, carrier: Duplex | undefined): void {
  const names = carrier && namesOf.get(carrier);
  if (names === undefined) return;
  const [local, remote] = [addressInfo(names.sockname), addressInfo(names.peername)];
  const members = {
    ...{ localAddress: local.address, localPort: local.port, localFamily: local.family },
    ...{ remoteAddress: remote.address, remotePort: remote.port, remoteFamily: remote.family },
    address: () => ({ ...local }),
  };
  for (const [key, value] of Object.entries(members)) Object.defineProperty(socket, key, { value, configurable: true });
}

/** Gives each relayed socket of a `node:https` server its addresses, before the application sees it. */
export function nameRelayedSockets(server: AnyHttpServer): void {
  server.prependListener("connection", (socket) => showNames(socket, socket));
  server.prependListener("secureConnection", (socket: TLSSocket) => showNames(socket, wrappedBy(socket)));
}
