export type { DatagramProtocol } from "./datagram-transport.ts";
export type { Protocol } from "./transport.ts";
