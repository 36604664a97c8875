import dns from "node:dns/promises";
import type { Steps } from "../../core/strand.ts";
import { abandonable } from "../../tasks/ensure-future.ts";
import type { Family } from "../driver.ts";

/** The system's resolver, on Node's thread pool. */
export function* lookUp(host: string, family: Family | undefined): Steps<string[]> {
  const found = yield* abandonable(dns.lookup(host, { all: true, family: family ?? 0 }));
  return [...new Set(found.map(({ address }) => address))];
}
