import {
  getRunningLoop,
  LoopPool,
  run,
  type Server,
  startServer,
  type Steps,
  type StreamReader,
  type StreamWriter,
  threadFunction,
  type Transport,
} from "asyncio-ts";
import { computeAndEcho } from "../threads/jobs.ts";
import { address, style, tls, variant } from "./options.ts";

class Echo {
  transport!: Transport;

  connectionMade(transport: Transport): void {
    this.transport = transport;
  }

  dataReceived(data: Buffer): void {
    this.transport.write(data);
  }
}

async function echo(reader: StreamReader, writer: StreamWriter): Promise<void> {
  for (let data; (data = await reader.read(262_144)).length > 0;) {
    writer.write(data);
    await writer.drain();
  }
  writer.close();
}

function* echoGenerator(reader: StreamReader, writer: StreamWriter): Steps<void> {
  for (let data; (data = yield* reader.read(262_144)).length > 0;) {
    writer.write(data);
    yield* writer.drain();
  }
  writer.close();
}

const handlerJob = threadFunction<typeof computeAndEcho>(
  new URL("../threads/jobs.js", import.meta.url),
  "computeAndEcho",
);
const servers: Record<string, () => Promise<Server>> = {
  protocols: () => getRunningLoop().createServer(() => new Echo(), { ...address, tls }),
  streams: () => startServer(echo, { ...address, tls }),
  generators: () => startServer(echoGenerator, address),
  compute: () => startServer(computeAndEcho, address),
  computePool: () => new LoopPool({ size: 2 }).serve(handlerJob, address),
};

await run(
  async () => {
    getRunningLoop().setExceptionHandler(() => {}); // A client may reset its connections when it ends.
    const server = await servers[style!]!();
    console.log(String(server.addresses[0]!.port));
    await server.serveForever();
  },
  { driver: variant === "node" || variant === "epoll" ? variant : undefined },
);
