import { once } from "node:events";
import { type AddressInfo, createServer, type Socket } from "node:net";
import { createServer as createTlsServer } from "node:tls";
import { address, style, tls } from "./options.ts";

function callbacks(socket: Socket): void {
  socket.on("data", (data) => socket.write(data));
}

async function forAwait(socket: Socket): Promise<void> {
  for await (const data of socket) if (!socket.write(data as Buffer)) await once(socket, "drain");
}

function serve(socket: Socket): void {
  socket.on("error", () => {});
  if (style === "callbacks") callbacks(socket);
  else forAwait(socket).catch(() => {});
}

const server = tls ? createTlsServer({ ...tls, noDelay: true }, serve) : createServer({ noDelay: true }, serve);
server.listen(address, () => console.log(String((server.address() as AddressInfo).port)));
