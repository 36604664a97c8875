// An HTTP server for the tests of one file. It never answers /never, and never ends its answer to /endless.
import { once } from "node:events";
import { createServer, get } from "node:http";
import { Writable } from "node:stream";
import { after } from "node:test";

export const unfinished = new Set();
export const server = createServer((request, response) => {
  unfinished.add(response.on("close", () => unfinished.delete(response)));
  if (request.url === "/endless") response.write("more");
  else if (request.url !== "/never") response.end(JSON.stringify([request.method, request.headers["x-mark"]]));
}).listen(0, "127.0.0.1");
await once(server, "listening");
after(() => server.close().closeAllConnections());
export const url = `http://127.0.0.1:${server.address().port}`;

export const httpGet = (path, signal) =>
  new Promise((resolve, reject) => get(url + path, { signal, agent: false }, resolve).on("error", reject));

export const sink = () => new Writable({ write: (_chunk, _encoding, done) => done() });
