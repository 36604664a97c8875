import assert from "node:assert/strict";
import { test } from "node:test";
import { start } from "../../support/programs.js";

test("pool.serveHttp passes its tests in a Worker too, where the bytes are relayed through a port", async () => {
  const tests = new URL("serve-http.test.js", import.meta.url);
  const program = `new worker_threads.Worker(new URL("${tests}")).on("exit", process.exit)`;
  const args = ["--test-reporter=tap", "-e", program];
  const { code, stdout, stderr } = await start(process.execPath, args, { timeout: 280_000 }).ended;
  assert.equal(code, 0, stdout.match(/not ok.*?\.\.\.$/gms)?.join("\n") ?? stderr);
  assert.match(stdout, /^ok 1 - relayed$/m);
});
