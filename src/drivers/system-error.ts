import { getSystemErrorMap } from "node:util";
import { formatEndpoint } from "./address.ts";
import type { Endpoint } from "./driver.ts";

let errors: Map<number, [string, string]> | undefined;
let errnos: Map<string, number> | undefined;

/** libuv's number for a code such as "EPIPE". */
export function errnoOf(code: string): number {
  errnos ??= new Map([...getSystemErrorMap()].map(([errno, [name]]) => [name, errno]));
  return errnos.get(code)!;
}

/** An error shaped like Node's own, from a code such as "EPIPE" or from a positive `errno`. */
export function systemError(cause: string | number, syscall: string, endpoint?: Endpoint): NodeJS.ErrnoException {
  errors ??= getSystemErrorMap();
  const errno = typeof cause === "number" ? -cause : errnoOf(cause);
  const [code, meaning] = errors.get(errno) ?? [typeof cause === "string" ? cause : "UNKNOWN", "failed"];
  const place = endpoint === undefined ? "" : ` ${formatEndpoint(endpoint)}`;
  const details =
    typeof endpoint === "object" ? { address: endpoint.host, port: endpoint.port } : { address: endpoint };
  const error = Object.assign(new Error(`${syscall} ${code}${place}: ${meaning}`), { errno, code, syscall });
  return endpoint === undefined ? error : Object.assign(error, details);
}

export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}
