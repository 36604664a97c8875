import { NotImplementedError } from "../../base/errors.ts";
import type { Steps } from "../../core/strand.ts";
import type {
  Acceptor,
  Address,
  Channel,
  Connected,
  DatagramChannel,
  DatagramOptions,
  Driver,
  Endpoint,
  Family,
  Listener,
  ListenOptions,
} from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import { connectFrom, SimulatedListener } from "./connecting.ts";
import type { Fabric } from "./fabric.ts";
import { SimulatedDatagram } from "./simulated-datagram.ts";

/** Serves each call on the host of the task that makes it. */
export class SimulatedDriver implements Driver {
  readonly name = "simulated";
  readonly #fabric: Fabric;

  constructor(fabric: Fabric) {
    this.#fabric = fabric;
  }

  *lookUp(host: string, family: Family | undefined): Steps<string[]> {
    const address = this.#fabric.lookUpIn(host, family);
    if (address !== undefined) return [address];
    const error = systemError("ENOTFOUND", "getaddrinfo");
    throw Object.assign(error, { message: `getaddrinfo ENOTFOUND ${host}: the simulated network has no such host` });
  }

  connect(remote: Endpoint, local: Address | undefined, connected: Connected): () => void {
    return connectFrom(this.#fabric, this.#fabric.currentMachine.get(), remote, local, connected);
  }

  *listen(endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor): Steps<Listener> {
    return new SimulatedListener(this.#fabric.currentMachine.get(), endpoint, options, acceptor);
  }

  *openDatagram(options: DatagramOptions): Steps<DatagramChannel> {
    return new SimulatedDatagram(this.#fabric, this.#fabric.currentMachine.get(), options);
  }

  adopt(): Channel {
    throw new NotImplementedError("a real socket cannot join a simulated network");
  }
}
