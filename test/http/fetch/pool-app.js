// What the threads of a LoopPool load.
import { threadId } from "node:worker_threads";
import { currentTask, sleep } from "asyncio-ts";

export async function handler(request, { remoteAddress }) {
  if (request.url.endsWith("/stuck")) await sleep(Infinity);
  const body = await request.text();
  return Response.json({ threadId, seen: `${currentTask().getName()} ${request.url} ${remoteAddress} ${body}` });
}

export const timeout = ({ url }) => (url.endsWith("/stuck") ? "5ms" : undefined);

export function onUpgrade(_request, socket) {
  socket.end("HTTP/1.1 101 Switching Protocols\r\nUpgrade: none\r\n\r\n");
}
