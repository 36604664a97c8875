/** How a simulated connection comes about. */
import type { TimerHandle } from "../../core/handle.ts";
import { formatEndpoint } from "../../drivers/address.ts";
import type { Acceptor, Address, Channel, Connected, Endpoint, Listener, ListenOptions } from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import { type Fabric, type Machine, placeOn, type Severable } from "./fabric.ts";
import { SimulatedChannel } from "./simulated-channel.ts";

/** Seconds between attempts across a partition, which add up to Linux's own 127 s. */
const CONNECT_RETRIES = [1, 2, 4, 8, 16, 32, 64];

export class SimulatedListener implements Listener, Severable {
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

/** As a driver's `connect`. */
export function connectFrom(
  fabric: Fabric,
  from: Machine,
  remote: Endpoint,
  local: Address | undefined,
  connected: Connected,
): () => void {
  const { loop, eventLog } = fabric;
  if (local !== undefined) from.requireOwn(local);
  const name =
    typeof remote === "string"
      ? ""
      : { host: local?.host ?? from.sourceFor(remote.host), port: local?.port || from.freePort("tcp") };
  let channel: Channel | undefined;
  let timer: TimerHandle;
  const fail = (code: string, why = ""): void => {
    const to = fabric.route(from, remote);
    if (from.up)
      eventLog.add(
        `${from.name} could not connect to ${to ? placeOn(to, remote) : formatEndpoint(remote)}: ${code}${why}`,
      );
    connected(systemError(code, "connect", remote));
  };
  const arrive = (attempt: number): void => {
    const to = fabric.route(from, remote);
    if (!from.up) return fail("ENETDOWN");
    if (to === undefined) return fail("EHOSTUNREACH");
    if (!fabric.connected(from, to)) {
      if (attempt === 0) eventLog.add(`${from.name} tried to connect to ${placeOn(to, remote)}, across a partition`);
      const delay = CONNECT_RETRIES[attempt];
      return delay === undefined ? fail("ETIMEDOUT") : void (timer = loop.facade.callLater(delay, arrive, attempt + 1));
    }
    const bound = to.boundTo<SimulatedListener>("tcp", remote);
    const listener = fabric.pick(bound.filter((each) => each.started));
    if (listener === undefined) {
      const noFile = typeof remote === "string" && bound.length === 0;
      const hidden = typeof remote !== "string" && to.boundTo("tcp", { ...remote, host: "127.0.0.1" }).length > 0;
      const why = hidden && to !== from ? ", as that server listens on localhost only" : "";
      timer = loop.facade.callLater(fabric.latency(), fail, noFile ? "ENOENT" : "ECONNREFUSED", why);
      return;
    }
    const [ours, theirs] = SimulatedChannel.pair(fabric, [from, name], [to, remote]);
    eventLog.add(`${from.name} connected to ${placeOn(to, remote)}`);
    channel = ours;
    timer = loop.facade.callLater(fabric.latency(), connected, ours);
    listener.acceptor.accepted(theirs);
  };
  timer = loop.facade.callLater(fabric.latency(), arrive, 0);
  return () => {
    timer.cancel();
    channel?.destroy();
  };
}
