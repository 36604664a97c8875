import { once } from "node:events";
import { createServer } from "node:http";
import { after } from "node:test";

/** Serves HTTP until the calling test, or the file, ends. Gives the URL. */
export async function listen(handler) {
  const server = createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  after(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}
