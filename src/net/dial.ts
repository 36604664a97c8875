import { isError } from "../base/realm.ts";
import { ExceptionGroup } from "../base/errors.ts";
import type { TimerHandle } from "../core/handle.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { formatEndpoint } from "../drivers/address.ts";
import type { Address, Channel, Endpoint } from "../drivers/driver.ts";
import { systemError } from "../drivers/system-error.ts";
import type { AddressInfo, Network } from "./network.ts";

export interface Route {
  remote: Endpoint;
  /** `null` if a local address is wanted and there is none of this family. */
  local: Address | undefined | null;
}

/** Tries routes in order, starting the next when one fails or `delay` passes. The first to connect wins (RFC 8305). */
export function* dial(network: Network, routes: Route[], delay: number, name: Endpoint): Steps<Channel> {
  const decided = new Latch(() => `connect to ${formatEndpoint(name)}`);
  const underWay = new Map<Route, () => void>();
  const errors: Error[] = [];
  let started = 0;
  let failed = 0;
  let winner: Channel | undefined;
  let timer: TimerHandle | undefined;

  const abandonAll = (): void => {
    timer?.cancel();
    for (const abandon of underWay.values()) abandon();
    underWay.clear();
  };
  const startNext = (): void => {
    timer?.cancel();
    const index = started++;
    const route = routes[index]!;
    let concluded = false;
    const conclude = (outcome: Channel | Error): void => {
      concluded = true;
      underWay.delete(route);
      if (isError(outcome)) {
        errors[index] = outcome;
        if (++failed === routes.length) decided.open();
        else if (started < routes.length) startNext();
      } else {
        winner = outcome;
        abandonAll();
        decided.open();
      }
    };
    if (started < routes.length && delay !== Infinity) timer = network.loop.facade.callLater(delay, startNext);
    try {
      if (route.local === null) throw systemError("EAFNOSUPPORT", "bind", route.remote);
      const abandon = network.driver.connect(route.remote, route.local, conclude);
      if (!concluded) underWay.set(route, abandon);
    } catch (error) {
      conclude(error as Error);
    }
  };

  startNext();
  try {
    yield* decided;
  } catch (cancellation) {
    abandonAll();
    winner?.destroy();
    throw cancellation;
  }
  if (winner !== undefined) return winner;
  if (errors.length === 1) throw errors[0];
  const { code, errno, syscall } = errors[0] as NodeJS.ErrnoException;
  const message = `could not connect to ${formatEndpoint(name)}: ${errors.map((each) => each.message).join("; ")}`;
  throw Object.assign(new ExceptionGroup(errors, message), { code, errno, syscall });
}

/** Alternates the families, so that one broken family costs one delay. */
export function interleave(addresses: AddressInfo[]): AddressInfo[] {
  const preferred = addresses.filter(({ family }) => family === addresses[0]!.family);
  const others = addresses.filter(({ family }) => family !== addresses[0]!.family);
  return addresses.flatMap((_, i) => [preferred[i] ?? [], others[i] ?? []].flat());
}

export function dialUnix(network: Network, path: string): Steps<Channel> {
  return dial(network, [{ remote: path, local: undefined }], Infinity, path);
}
