export { type CallGraph, captureCallGraph, formatCallGraph } from "./call-graph.ts";
export { allowInspection } from "./endpoint.ts";
export { formatTaskTree } from "./task-tree.ts";
export { recordTrace } from "./trace.ts";
