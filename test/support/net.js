import { constants, openSync } from "node:fs";
import { createRequire } from "node:module";
import { Event, getRunningLoop, openConnection, Queue, startServer } from "asyncio-ts";

export const LOOPBACK = { host: "127.0.0.1", port: 0 };

/** Runs `body`, then disposes of `resource`: `await using`, which Node 20 cannot parse. */
export async function using(resource, body) {
  const value = await resource;
  try {
    return await body(value);
  } finally {
    await value[Symbol.asyncDispose]();
  }
}

/** A protocol that notes its callbacks. */
export class Recorder {
  events = [];
  chunks = [];
  lost = new Event();
  size = 0;
  keepOpen = false;

  get data() {
    return Buffer.concat(this.chunks);
  }
  connectionMade(transport) {
    this.transport = transport;
    this.events.push("made");
  }
  dataReceived(data) {
    if (this.events.at(-1) !== "data") this.events.push("data");
    this.chunks.push(data);
    this.size += data.length;
  }
  eofReceived() {
    this.events.push("eof");
    return this.keepOpen;
  }
  pauseWriting() {
    this.events.push("pause");
  }
  resumeWriting() {
    this.events.push("resume");
  }
  connectionLost(error) {
    this.events.push("lost");
    this.error = error;
    this.lost.set();
  }
}

/** Calls `body` with the protocols at the two ends of a connection. */
export async function withProtocols(body, { client = new Recorder(), server = new Recorder() } = {}) {
  const loop = getRunningLoop();
  const accepted = new Event();
  const factory = () => (accepted.set(), server);
  await using(loop.createServer(factory, LOOPBACK), async ({ addresses }) => {
    const { transport } = await loop.createConnection(() => client, addresses[0]);
    await accepted.wait();
    try {
      await body(client, server);
    } finally {
      transport.abort();
      server.transport?.abort();
    }
  });
}

/** Calls `body` with the `{ reader, writer }` at the two ends of a connection. */
export async function withStreams(body, { client: clientOptions, server: serverOptions } = {}) {
  const accepted = new Queue();
  const done = new Event();
  const handler = (reader, writer) => (accepted.putNowait({ reader, writer }), done.wait());
  await using(startServer(handler, { ...LOOPBACK, ...serverOptions }), async ({ addresses }) => {
    const client = await openConnection({ ...addresses[0], ...clientOptions });
    const server = await accepted.get();
    try {
      await body(client, server);
    } finally {
      for (const { writer } of [client, server]) writer.transport.abort();
    }
  });
}

export async function echo(reader, writer) {
  for (let data; (data = await reader.read(65536)).length > 0;) {
    writer.write(data);
    await writer.drain();
  }
  writer.close();
}

/** Sends one line, and gives the line that comes back. */
export async function ask(options, line, open = openConnection) {
  const { reader, writer } = await open(options);
  return using(writer, async () => {
    writer.write(`${line}\n`);
    return String(await reader.readLine()).trimEnd();
  });
}

/** Bytes that never repeat at any short distance, so that a slip anywhere shows. */
export function pattern(size, seed = 1) {
  const bytes = Buffer.alloc(size);
  for (let i = 0, state = seed; i < size; i++) bytes[i] = (state = (Math.imul(state, 1103515245) + 12345) | 0) >>> 24;
  return bytes;
}

/** A loopback port that nothing listens on. */
export function closedPort() {
  return using(
    getRunningLoop().createServer(() => ({}), LOOPBACK),
    (server) => server.addresses[0].port,
  );
}

/** The two descriptors of a new pseudo-terminal in raw mode. Node cannot make one, so this needs Linux and koffi. */
export function openTerminal() {
  const libc = createRequire(import.meta.url)("koffi").load(null);
  const master = openSync("/dev/ptmx", constants.O_RDWR | constants.O_NOCTTY);
  libc.func("int unlockpt(int)")(master);
  const slave = openSync(libc.func("const char *ptsname(int)")(master), constants.O_RDWR | constants.O_NOCTTY);
  const settings = Buffer.alloc(256);
  libc.func("int tcgetattr(int, void *)")(slave, settings);
  libc.func("void cfmakeraw(void *)")(settings);
  libc.func("int tcsetattr(int, int, void *)")(slave, 0, settings);
  return { master, slave };
}
