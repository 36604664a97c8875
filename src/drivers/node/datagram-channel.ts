import dgram, { type Socket, type SocketOptions } from "node:dgram";
import dns from "node:dns";
import { symbolOn } from "../../base/symbols.ts";
import { outsideScopes } from "../../core/current.ts";
import type { Steps } from "../../core/strand.ts";
import { anyAddress, familyOf } from "../address.ts";
import { copyOf } from "../bytes.ts";
import type { Address, DatagramChannel, DatagramOptions, DatagramOwner } from "../driver.ts";
import { codeOf } from "../system-error.ts";
import { reusePortOptions, until } from "./set-up.ts";
import { descriptorOf } from "./socket-channel.ts";

/** Answers at once for an IP address, so that its datagram leaves inside `send`. */
const lookup: SocketOptions["lookup"] = (host, options, callback) => {
  const family = familyOf(host);
  if (family === undefined) dns.lookup(host, options, callback);
  else callback(null, host, family);
};

class NodeDatagramChannel implements DatagramChannel {
  unsent = 0;
  readonly #socket: Socket;
  readonly #sockname: Address;
  readonly #peername: Address | undefined;
  /** Where datagrams go by default, if the socket is not connected there. */
  readonly #destination: Address | undefined;
  #sendsInFlight = 0;
  #owner: DatagramOwner | undefined;

  constructor(socket: Socket, remote: Address | undefined, connected: boolean) {
    const { address, port } = socket.address();
    this.#socket = socket;
    this.#sockname = { host: address, port };
    this.#peername = remote;
    this.#destination = connected ? undefined : remote;
    socket.on("message", (data, from) => this.#owner?.received(data, { host: from.address, port: from.port }));
    socket.on("error", (error) => this.#owner?.failed(error));
  }

  get sending(): boolean {
    return this.#sendsInFlight > 0;
  }

  open(owner: DatagramOwner): void {
    this.#owner = owner;
  }

  send(data: Uint8Array, to: Address | undefined): void {
    const { length } = data;
    to ??= this.#destination;
    const sent = (error: Error | null): void => {
      this.unsent -= length;
      this.#sendsInFlight--;
      if (error) this.#owner?.failed(error);
      this.#owner?.sent();
    };
    if (to === undefined) this.#socket.send(copyOf(data), sent);
    else this.#socket.send(copyOf(data), to.port, to.host, sent);
    this.unsent += length;
    this.#sendsInFlight++;
  }

  destroy(): void {
    this.#owner = undefined;
    this.#socket.close();
  }

  info(name: string): unknown {
    if (name !== "fd") return name === "sockname" ? this.#sockname : name === "peername" ? this.#peername : undefined;
    const state = symbolOn(this.#socket, "state symbol");
    return state && descriptorOf({ _handle: (Reflect.get(this.#socket, state) as { handle?: unknown }).handle });
  }
}

/**
 * No reply comes from a broadcast address, so a socket connected to one would receive nothing. Linux tells a subnet's by
 * refusing it with EACCES while broadcasting is still off.
 */
function* connectUnlessBroadcast(socket: Socket, remote: Address, allowBroadcast: boolean): Steps<boolean> {
  if (allowBroadcast && remote.host === "255.255.255.255") return false;
  try {
    yield* until(socket, "connect", () => socket.connect(remote.port, remote.host));
    return true;
  } catch (error) {
    if (allowBroadcast && codeOf(error) === "EACCES") return false;
    throw error;
  }
}

/** UDP goes through `node:dgram` on every real driver. */
export function* openDatagram(options: DatagramOptions): Steps<DatagramChannel> {
  const { family, remote } = options;
  const local = options.local ?? { host: anyAddress(family), port: 0 };
  const reuse = options.reusePort ? reusePortOptions(local, "datagram") : {};
  const socket = outsideScopes(() => dgram.createSocket({ type: `udp${family}`, lookup, ...reuse }));
  try {
    const binding = reuse.fd !== undefined ? { fd: reuse.fd } : { address: local.host, port: local.port };
    yield* until(socket, "listening", () => socket.bind({ ...binding, exclusive: true }));
    const connected = remote !== undefined && (yield* connectUnlessBroadcast(socket, remote, options.allowBroadcast));
    if (options.allowBroadcast) socket.setBroadcast(true);
    return new NodeDatagramChannel(socket, remote, connected);
  } catch (error) {
    socket.close();
    throw error;
  }
}
