// Ends TLS on a loopback port, and forwards the plaintext to another.
// npx tsx examples/tls-proxy.ts KEY.pem CERT.pem PORT BACKEND_PORT
import { readFileSync } from "node:fs";
import { openConnection, runForever, startServer, type StreamReader, type StreamWriter, taskGroup } from "asyncio-ts";

const [key, cert, port, backendPort] = process.argv.slice(2);
if (backendPort === undefined) throw new Error("usage: tls-proxy.ts KEY.pem CERT.pem PORT BACKEND_PORT");

async function pump(reader: StreamReader, writer: StreamWriter): Promise<void> {
  for (let data; (data = await reader.read(65_536)).length > 0;) {
    writer.write(data);
    await writer.drain();
  }
  if (writer.canWriteEof()) writer.writeEof();
  else writer.close();
}

async function forward(reader: StreamReader, writer: StreamWriter): Promise<void> {
  const backend = await openConnection({ host: "127.0.0.1", port: Number(backendPort) });
  await using toBackend = backend.writer;
  await taskGroup((group) => {
    group.createTask(() => pump(reader, toBackend));
    group.createTask(() => pump(backend.reader, writer));
  });
}

await runForever(async function* () {
  const tls = { key: readFileSync(key!), cert: readFileSync(cert!) };
  const server = await startServer(forward, { host: "127.0.0.1", port: Number(port), tls });
  console.log(`listening on port ${server.addresses[0]!.port}`);
  try {
    yield;
  } finally {
    await server.shutdown({ grace: "5s" });
  }
});
