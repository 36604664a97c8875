import { show } from "../../base/errors.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import type { Endpoint } from "../../drivers/driver.ts";
import { requireAddress, requirePath, requirePort } from "../../transports/addresses.ts";

/** For `host.bridge`. */
export interface BridgeOptions {
  /** The port of the simulated host that clients connect to. */
  port: number | string;
  /** Where the real server listens, without TLS: an address, or the file of a Unix socket. */
  to: { host: string; port: number | string } | { path: string };
  /** What the server speaks. */
  protocol: "postgres" | "redis";
}

export interface BridgeSettings {
  port: number;
  to: Endpoint;
  protocol: BridgeOptions["protocol"];
}

const BRIDGE_OPTIONS: OptionNames<BridgeOptions> = { port: true, to: true, protocol: true };

export function checkBridge(options: BridgeOptions): BridgeSettings {
  if (typeof options !== "object" || options === null) {
    throw new TypeError("bridge() needs { port, to: { host, port }, protocol }");
  }
  checkOptions("host.bridge", options, BRIDGE_OPTIONS);
  const { port, to, protocol } = options;
  if (protocol !== "postgres" && protocol !== "redis") {
    throw new RangeError(`protocol must be "postgres" or "redis", not ${show(protocol)}`);
  }
  // It is not shown, since a connection string has a password in it.
  if (typeof to !== "object" || to === null) {
    throw new TypeError('to must be an object like { host: "127.0.0.1", port: 5432 }, or { path } for a Unix socket');
  }
  return {
    port: requirePort(port, 1),
    to: "path" in to ? requirePath(to.path) : requireAddress(to, "to", 1),
    protocol,
  };
}
