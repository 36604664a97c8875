import { createServer } from "node:http";
import type { AddressInfo } from "node:net";

const server = createServer({ keepAliveTimeout: 600_000 }, (_request, response) => response.end("1"));
server.listen(0, "127.0.0.1", () => console.log(String((server.address() as AddressInfo).port)));
