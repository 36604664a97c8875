/** What a benchmark case is made of. */

export interface Sample {
  value: number;
  /** The 99th percentile of a request's wait, in seconds. */
  p99?: number;
  /** Seconds of CPU for each request. */
  cpu?: { server: number; client: number };
}

/** Something that this machine lacks. The message names it. */
export class Missing extends Error {}

/** A load generator, with the load that it makes. */
export interface Client {
  name: string;
  /** Somebody else wrote it. */
  outside: boolean;
  /** It takes part in no more rounds than this. */
  rounds?: number;
  drive(port: number, seconds: number): Promise<Sample & { requests: number }>;
  /** The server on that port is about to end. */
  leave?(port: number): Promise<void>;
}

/** A contender that has been started. A server needs a client. */
export interface Entrant {
  sample(seconds: number, client?: Client): Promise<Sample>;
  stop(): Promise<void>;
}

/** Starts a contender, given the path of Node. */
export type Contender = (node: string) => Promise<Entrant>;

export type Table = "instrumented" | "http" | "fetch" | "sockets" | "tasks" | "jobs" | "simulation" | "costs";

export interface Figure {
  ours: string;
  /** Without a peer, the figure is the contender's own value. */
  peer?: string;
  /** Something other than the value, or than the two values' ratio. "cpu" is the server's, for each request. */
  by?: "p99" | "difference" | "cpu";
  /** The one client that it is read from. By default, all. */
  client?: string;
  /** It is published only for versions of Node before this one. */
  before?: number;
  /** A run says whether it is met. A pair is for Node 20 and for later. */
  target?: number | [number | undefined, number];
  /** Its row in docs/performance.md. A figure that has none is measured only on request. */
  row?: [table: Table, label: string, peerLabel?: string];
}

/** Times are in seconds, for each contender. */
export interface Pace {
  warmUp: number;
  slice: number;
  rounds: number;
  /** How many times the contenders are started afresh, where a process can be lucky in how V8 compiles it. */
  starts?: number;
}

export interface Case {
  id: string;
  title: string;
  /** For a rate, more is better; for the others, less. */
  unit: "rate" | "bytes" | "ms";
  pace: Pace;
  contenders: Record<string, Contender>;
  clients?: Client[];
  figures: Figure[];
}
