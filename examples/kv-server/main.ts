// npm run serve -- --port 6380
// It has no INFO command, so connect ioredis with { enableReadyCheck: false }.
import { parseArgs } from "node:util";
import { getRunningLoop, run } from "asyncio-ts";
import { startKvServer } from "./server.ts";

try {
  const { port } = parseArgs({ options: { port: { type: "string", default: "6380" } } }).values;
  if (!/^\d+$/.test(port)) throw new Error(`--port takes a number, not ${JSON.stringify(port)}`);
  await run(async () => {
    const server = await startKvServer(Number(port));
    console.log(
      `listening on 127.0.0.1:${server.addresses[0]!.port} (${getRunningLoop().driverName} driver); Ctrl-C stops`,
    );
    try {
      await server.serveForever();
    } finally {
      console.log("stopped");
    }
  });
} catch (error) {
  console.error(`${(error as Error).message}\nusage: npm run serve -- --port N`);
  process.exitCode = 1;
}
