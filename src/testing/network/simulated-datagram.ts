import { anyAddress } from "../../drivers/address.ts";
import type { Address, DatagramChannel, DatagramOptions, DatagramOwner } from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import type { Fabric, Machine, Severable } from "./fabric.ts";

const LARGEST_DATAGRAM = 65_507;

function isBroadcast(host: string | undefined): boolean {
  return host === "255.255.255.255" || host === "127.255.255.255";
}

export class SimulatedDatagram implements DatagramChannel, Severable {
  readonly unsent = 0;
  readonly sending = false;
  readonly #fabric: Fabric;
  readonly #machine: Machine;
  readonly #options: DatagramOptions;
  readonly #name: Address;
  readonly #unbind: () => void;
  #owner: DatagramOwner | undefined;

  constructor(fabric: Fabric, machine: Machine, options: DatagramOptions) {
    const { local, remote, family, reusePort } = options;
    const wanted = local ?? { host: remote ? machine.sourceFor(remote.host) : anyAddress(family), port: 0 };
    this.#fabric = fabric;
    this.#machine = machine;
    this.#options = options;
    [this.#name, this.#unbind] = machine.bind("udp", wanted, this, reusePort) as [Address, () => void];
    machine.socketOpened(this);
  }

  open(owner: DatagramOwner): void {
    this.#owner = owner;
  }

  send(data: Uint8Array, to: Address | undefined): void {
    const fabric = this.#fabric;
    const { host: name, port } = to ?? this.#options.remote!;
    const host = fabric.lookUp(name);
    const broadcast = isBroadcast(host);
    if (this.#owner === undefined) return;
    if (host === undefined) return this.#failSoon("ENOTFOUND", "getaddrinfo", 0);
    if (data.length > LARGEST_DATAGRAM) return this.#failSoon("EMSGSIZE", "send", 0);
    if (broadcast && !this.#options.allowBroadcast) return this.#failSoon("EACCES", "send", 0);

    const bound = this.#name.host !== anyAddress(this.#options.family);
    const from = { host: bound ? this.#name.host : this.#machine.sourceFor(host), port: this.#name.port };
    const everyone = host === "255.255.255.255";
    for (const machine of everyone ? fabric.machines.values() : [fabric.route(this.#machine, { host, port })]) {
      if (machine === undefined || (fabric.datagramLoss > 0 && fabric.random() < fabric.datagramLoss)) continue;
      const copy = Buffer.from(data);
      fabric.loop.facade.callLater(fabric.latency(), () => {
        if (!fabric.connected(this.#machine, machine)) return;
        const bindings = machine.boundTo<SimulatedDatagram>("udp", { host, port });
        const receiver = fabric.pick(bindings.filter((each) => each.#acceptsFrom(from)));
        if (receiver !== undefined) receiver.#owner?.received(copy, { ...from });
        else if (to === undefined && !broadcast) this.#failSoon("ECONNREFUSED", "recvmsg", fabric.latency());
      });
    }
  }

  destroy(): void {
    this.#owner = undefined;
    this.#unbind();
    this.#machine.socketClosed(this);
  }

  sever(): void {
    this.destroy();
  }

  info(name: string): unknown {
    return name === "sockname" ? this.#name : name === "peername" ? this.#options.remote : undefined;
  }

  #acceptsFrom(from: Address): boolean {
    const { remote } = this.#options;
    return remote === undefined || isBroadcast(remote.host) || (remote.host === from.host && remote.port === from.port);
  }

  #failSoon(code: string, syscall: string, delay: number): void {
    this.#fabric.loop.facade.callLater(delay, () => this.#owner?.failed(systemError(code, syscall)));
  }
}
