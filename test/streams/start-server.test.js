import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { ALL_DRIVERS, onDrivers, until } from "../support/harness.js";
import { ask, LOOPBACK, using } from "../support/net.js";

const { createTask, sleep, startServer } = aio;

onDrivers(ALL_DRIVERS, (it) => {
  it("a handler that fails or is cancelled closes its connection; one that returns leaves it open", async ({
    takeReports,
  }) => {
    let passedOn;
    function* handler(reader, writer) {
      const wish = String(yield* reader.readLine());
      writer.write("bye");
      if (wish === "fail\n") throw new Error("handler bug");
      if (wish === "cancel\n") aio.currentTask().cancel();
      else passedOn = writer;
    }
    await using(startServer(handler, LOOPBACK), async (server) => {
      assert.deepEqual(
        [await ask(server.addresses[0], "fail"), await ask(server.addresses[0], "cancel")],
        ["bye", "bye"],
      );
      const [{ exception, task, transport }, ...rest] = takeReports();
      assert.deepEqual(
        [exception.message, task.getName(), transport.isClosing(), rest],
        ["handler bug", "handler", true, []],
      );
      const answer = createTask(() => ask(server.addresses[0], "return"));
      await until(() => passedOn);
      await sleep(0.01);
      passedOn.write(" for now\n");
      assert.equal(await answer, "bye for now");
    });
  });
});
