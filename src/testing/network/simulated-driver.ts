import { NotImplementedError } from "../../base/errors.ts";
import type { TimerHandle } from "../../core/handle.ts";
import type { Steps } from "../../core/strand.ts";
import { familyOf } from "../../drivers/address.ts";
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
import type { Fabric, Machine, Severable } from "./fabric.ts";
import { SimulatedChannel } from "./simulated-channel.ts";
import { SimulatedDatagram } from "./simulated-datagram.ts";

/** Seconds between attempts across a partition, which add up to Linux's own 127 s. */
const CONNECT_RETRIES = [1, 2, 4, 8, 16, 32, 64];

class SimulatedListener implements Listener, Severable {
  readonly endpoint: Endpoint;
  readonly fd = undefined;
  readonly acceptor: Acceptor;
  started = false;
  readonly #machine: Machine;
  readonly #unbind: () => void;

  constructor(machine: Machine, endpoint: Endpoint, options: ListenOptions, acceptor: Acceptor) {
    this.#machine = machine;
    this.acceptor = acceptor;
    [this.endpoint, this.#unbind] = machine.bind("tcp", endpoint, this, options.reusePort);
    machine.socketOpened(this);
  }

  start(): void {
    this.started = true;
  }

  close(): void {
    this.#unbind();
    this.#machine.socketClosed(this);
  }

  sever(): void {
    this.close();
  }
}

/** Serves each call on the host of the task that makes it. */
export class SimulatedDriver implements Driver {
  readonly name = "simulated";
  readonly #fabric: Fabric;

  constructor(fabric: Fabric) {
    this.#fabric = fabric;
  }

  *lookUp(host: string, family: Family | undefined): Steps<string[]> {
    const address = host === "localhost" && family === 6 ? "::1" : this.#fabric.lookUp(host);
    if (address !== undefined && (family ?? familyOf(address)) === familyOf(address)) return [address];
    const error = systemError("ENOTFOUND", "getaddrinfo");
    throw Object.assign(error, { message: `getaddrinfo ENOTFOUND ${host}: the simulated network has no such host` });
  }

  connect(remote: Endpoint, local: Address | undefined, connected: Connected): () => void {
    const fabric = this.#fabric;
    const { loop } = fabric;
    const from = fabric.currentMachine.get();
    if (local !== undefined) from.requireOwn(local);
    const name =
      typeof remote === "string"
        ? ""
        : { host: local?.host ?? from.sourceFor(remote.host), port: local?.port || from.freePort("tcp") };
    let channel: Channel | undefined;
    let timer: TimerHandle;
    const fail = (code: string): void => connected(systemError(code, "connect", remote));
    const arrive = (attempt: number): void => {
      const to = fabric.route(from, remote);
      if (!from.up) return fail("ENETDOWN");
      if (to === undefined) return fail("EHOSTUNREACH");
      if (!fabric.connected(from, to)) {
        const delay = CONNECT_RETRIES[attempt];
        return delay === undefined ? fail("ETIMEDOUT") : void (timer = loop.face.callLater(delay, arrive, attempt + 1));
      }
      const bound = to.boundTo<SimulatedListener>("tcp", remote);
      const listener = fabric.pick(bound.filter((each) => each.started));
      if (listener === undefined) {
        const noFile = typeof remote === "string" && bound.length === 0;
        timer = loop.face.callLater(fabric.latency(), fail, noFile ? "ENOENT" : "ECONNREFUSED");
        return;
      }
      const [ours, theirs] = SimulatedChannel.pair(fabric, [from, name], [to, remote]);
      channel = ours;
      timer = loop.face.callLater(fabric.latency(), connected, ours);
      listener.acceptor.accepted(theirs);
    };
    timer = loop.face.callLater(fabric.latency(), arrive, 0);
    return () => {
      timer.cancel();
      channel?.destroy();
    };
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
