// The kv-server example, as it is. It prints its port.
import { run } from "asyncio-ts";
import { startKvServer } from "../../examples/kv-server/server.ts";

await run(async () => {
  const server = await startKvServer(0);
  console.log(String(server.addresses[0]!.port));
  await server.serveForever();
});
