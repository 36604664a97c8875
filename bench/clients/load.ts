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

export function startClient(command: (string | number)[], { unpinned }: Load): Program {
  return new Program(command.map(String), unpinned ? undefined : CLIENT_CORE);
}
