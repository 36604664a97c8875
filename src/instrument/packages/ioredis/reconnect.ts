/** Where CLIENT UNBLOCK cannot be used, closing the connection ends a blocking command. */
import type { Socket } from "node:net";
import type { BlockingCall } from "./blocking-call.ts";
import { sessionOf } from "./commands.ts";
import type { Client } from "./members.ts";

/** What a reconnect would take from the connection's other users, if anything. The call's command is at `place`. */
export function harmOfReconnecting(
  client: Client,
  socket: Socket,
  call: BlockingCall,
  place: number,
): string | undefined {
  const { watchesKeys, inMulti, customised } = sessionOf(socket);
  const { options, commandQueue } = client;
  if (watchesKeys || inMulti) return "it has a WATCH or a MULTI open";
  if (customised) return "it has settings that would be lost";
  if (client.condition?.subscriber) return "it has subscriptions";
  if (!options.enableOfflineQueue || call.commander.options.enableOfflineQueue === false) {
    return "enableOfflineQueue is off";
  }
  const next = commandQueue.peekAt(place + 1)?.command;
  if (next === undefined) return undefined;
  if (client.manuallyClosing) return "a QUIT is waiting on it";
  if (!options.autoResendUnfulfilledCommands) return "autoResendUnfulfilledCommands is off";
  // ioredis fails the rest of a pipeline that has been answered in part.
  return (next.pipelineIndex ?? 0) > 1 ? "the rest of a pipeline would be lost" : undefined;
}

/**
 * Closes the sending half, so a reply that is on its way is still read. ioredis then reconnects and resends what the
 * server had not come to. This is no outage, so the program's limits on retrying do not apply to it.
 */
export function reconnect(client: Client, socket: Socket): void {
  const { options } = client;
  let saved: object;
  socket.prependOnceListener("close", () => {
    saved = { retryStrategy: options.retryStrategy, maxRetriesPerRequest: options.maxRetriesPerRequest };
    Object.assign(options, { retryStrategy: () => 0, maxRetriesPerRequest: null });
  });
  socket.once("close", () => Object.assign(options, saved));
  client.disconnect(true);
}
