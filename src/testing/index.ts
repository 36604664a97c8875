// Brings the whole type of `task.getLoop()` to a program that imports nothing else.
export type {} from "../runtime/event-loop.ts";
export type { BridgeOptions } from "./bridge/options.ts";
export type { NetworkOptions } from "./network/fabric.ts";
export type { SimulatedHost, SimulatedNetwork } from "./network/simulated-network.ts";
export { explore } from "./explore.ts";
export { DeadlockError, simulate, type Simulation } from "./simulate.ts";
export { waitUntilIdle } from "./wait-until-idle.ts";
