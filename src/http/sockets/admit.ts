/** Gives a Node server a connection that a driver accepted, under the server's own settings. */
import { channel as diagnosticsChannel } from "node:diagnostics_channel";
import http from "node:http";
import net, { type BlockList, type Server, type Socket } from "node:net";
import type { Channel } from "../../drivers/driver.ts";
import { addressInfo, socketOver } from "./channel-socket.ts";
import { connectionBegan, connectionCount, internalsAreAsExpected, NODE_MAJOR } from "./node-internals.ts";
import { throwUncaught } from "./uncaught.ts";

/** The options of `createServer`, which it keeps as properties. */
interface Settings {
  allowHalfOpen?: boolean;
  noDelay?: boolean;
  keepAlive?: boolean;
  /** In seconds. */
  keepAliveInitialDelay?: number;
  highWaterMark?: number;
  pauseOnConnect?: boolean;
  blockList?: BlockList;
}

let internalsWork: boolean | undefined;

/** TLS is fast only on a handle of Node's own. */
export function suitsChannels(server: Server): boolean {
  return server instanceof http.Server && (internalsWork ??= internalsAreAsExpected(server));
}

function isFull(server: Server): boolean {
  const most = server.maxConnections as number | undefined;
  // Before Node 21, a limit of 0 is none.
  return most != null && (most > 0 || NODE_MAJOR >= 21) && connectionCount(server) >= most;
}

function reportDrop(server: Server, channel: Channel): void {
  const [local, remote] = [addressInfo(channel.info("sockname")), addressInfo(channel.info("peername"))];
  if (local.address === undefined) return void server.emit("drop");
  server.emit("drop", {
    __proto__: null,
    ...{ localAddress: local.address, localPort: local.port, localFamily: local.family },
    ...{ remoteAddress: remote.address, remotePort: remote.port, remoteFamily: remote.family },
  });
}

function isBlocked({ blockList }: Settings, channel: Channel): boolean {
  const { address, family } = blockList === undefined ? {} : addressInfo(channel.info("peername"));
  return address !== undefined && blockList!.check(address, family === "IPv4" ? "ipv4" : "ipv6");
}

function socketFor(server: Server & Settings, channel: Channel): Socket {
  const { allowHalfOpen, highWaterMark } = server;
  // A channel that is Node's own socket inside is faster without us. One with no descriptor has no socket to give.
  const wrapsNode = channel.detachWithUnsent === undefined && channel.info("fd") !== undefined;
  if (wrapsNode || !suitsChannels(server)) return channel.detach() as Socket;
  const options = { allowHalfOpen, readableHighWaterMark: highWaterMark, writableHighWaterMark: highWaterMark };
  return socketOver(channel, options);
}

function connect(server: Server & Settings, channel: Channel): void {
  // Either way, since a channel has the setting of its listener, and Node may have made that.
  channel.setNoDelay(Boolean(server.noDelay));
  if (server.keepAlive === true) channel.setKeepAlive(server.keepAliveInitialDelay ?? 0);
  const socket = socketFor(server, channel);
  if (server.pauseOnConnect === true) socket.pause();
  const paused = socket.readableFlowing === false && server.pauseOnConnect !== true;
  if (socket instanceof net.Socket) connectionBegan(server, socket);
  server.emit("connection", socket);
  if (paused && server instanceof http.Server) socket.resume();
  // Node's sockets read from the start, and so notice a client that leaves while nothing listens.
  else if (socket.readableFlowing === null) socket.read(0);
  const announcements = diagnosticsChannel("net.server.socket");
  if (announcements.hasSubscribers) announcements.publish({ socket });
}

export function admit(server: Server, channel: Channel): void {
  try {
    if (server.listening && !isFull(server) && !isBlocked(server as Settings, channel)) return connect(server, channel);
    try {
      if (isFull(server)) reportDrop(server, channel);
    } finally {
      channel.destroy();
    }
  } catch (error) {
    throwUncaught(error);
  }
}
