/** What every client is told about a load. */
import { CLIENT_CORE, Program } from "../processes.ts";

export interface Load {
  connections: number;
  tls?: boolean;
  /** A new connection for each request. */
  reconnect?: boolean;
  /** For a server that uses every core, so that the client has none of its own. */
  unpinned?: boolean;
}

/** Outside clients time their handshakes too. Few connections and long slices keep those a small part. */
export const TLS_LOAD: Load = { connections: 10, tls: true };
export const TLS_SLICES = { slice: 0.55, rounds: 3 };

export function startClient(command: (string | number)[], { unpinned }: Load): Program {
  return new Program(command.map(String), unpinned ? undefined : CLIENT_CORE);
}
