import net from "node:net";
import { escapeControls } from "../base/errors.ts";
import type { Endpoint, Family } from "./driver.ts";

const IPV4 = /^(?:(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)(?:\.(?!$)|$)){4}$/;

/** The family of an IP address; `undefined` for a name. */
export function familyOf(host: string): Family | undefined {
  if (IPV4.test(host)) return 4;
  return host.includes(":") && net.isIPv6(host) ? 6 : undefined;
}

export function anyAddress(family: Family): string {
  return family === 4 ? "0.0.0.0" : "::";
}

export function formatEndpoint(endpoint: Endpoint): string {
  if (typeof endpoint === "string") return escapeControls(endpoint) || "a Unix socket";
  const host = escapeControls(endpoint.host);
  return host.includes(":") ? `[${host}]:${endpoint.port}` : `${host}:${endpoint.port}`;
}
