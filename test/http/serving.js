// Servers under serveHttp, and clients that send exact bytes.
import { once } from "node:events";
import { createServer } from "node:http";
import { connect } from "node:net";
import { allTasks, createTask, serveHttp, wait } from "asyncio-ts";
import { until } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";

export const get = (path, ...headers) => [`GET ${path} HTTP/1.1`, "Host: test", ...headers, "", ""].join("\r\n");
export const post = (path, length) => `POST ${path} HTTP/1.1\r\nHost: test\r\nContent-Length: ${length}\r\n\r\n`;
export const taskNamed = (name) => [...allTasks()].find((task) => task.getName() === name);

export const began = (name) => until(() => taskNamed(name));

class Client {
  text = "";

  constructor(socket) {
    this.socket = socket.setEncoding("latin1").on("data", (text) => (this.text += text));
    socket.on("error", (error) => (this.error = error.code));
  }
  send(...texts) {
    this.socket.write(texts.join(""), "latin1");
    return this;
  }
  /** The whole responses so far, each as its status and body. */
  get answers() {
    const answers = [];
    const whole = /HTTP\/1\.1 (\d+) .*?content-length: (\d+)\r\n(?:[^\r]+\r\n)*\r\n/gis;
    for (const { 0: head, 1: status, 2: length, index } of this.text.matchAll(whole)) {
      const body = this.text.substr(index + head.length, Number(length));
      if (body.length === Number(length)) answers.push(`${status} ${body}`.trim());
    }
    return answers;
  }
  async answered(count = 1) {
    await until(() => this.answers.length >= count);
    return this.answers;
  }
  closed() {
    return until(() => this.socket.closed);
  }
}

/** Calls `body` with a way to connect to `server`, and closes those connections afterwards. */
export async function withClients(server, body) {
  const { port } = server.address();
  const sockets = [];
  const dial = (...texts) => new Client(sockets[sockets.push(connect(port, LOOPBACK.host)) - 1]).send(...texts);
  try {
    await body({ server, port, dial });
  } finally {
    for (const socket of sockets) socket.destroy();
  }
}

/** `handler` may be a server or a Fastify instance. `stop()` cancels serveHttp and waits for it. */
export async function underServeHttp(handler, options, body) {
  const given = typeof handler === "function" ? createServer(handler) : handler;
  const server = given.server ?? given;
  const task = createTask(serveHttp(given, { ...LOOPBACK, grace: "1h", ...options }));
  const stop = async () => void (task.cancel(), await wait([task]));
  await once(server, "listening");
  await withClients(server, (tools) => body({ ...tools, task, stop }));
  await stop();
}

export async function underListen(server, body) {
  await once(server.listen(LOOPBACK), "listening");
  await withClients(server, body);
  await new Promise((resolve) => server.close(resolve));
}
