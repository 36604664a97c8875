// The example with a bridge needs a PostgreSQL, so examples.test.js only type-checks it. Here it runs as it is printed.
import assert from "node:assert/strict";
import { test } from "node:test";
import { PASSWORD, startBridgedPostgres } from "../support/bridge.js";
import { needsPostgres } from "../support/postgres.js";
import { start } from "../support/programs.js";
import { compiled } from "./compiled.js";
import { blocks } from "./pages.js";

test("docs/testing.md: the lost update on a real PostgreSQL", needsPostgres, async (context) => {
  const { to, stop } = await startBridgedPostgres();
  context.after(stop);
  const env = { PGHOST: to.host, PGPORT: String(to.port), PGUSER: "app", PGPASSWORD: PASSWORD, PGDATABASE: "postgres" };
  const { output } = blocks.find(({ name }) => name === "lostUpdate");
  const ended = await start(process.execPath, [compiled("lostUpdate")], { env }).ended;
  assert.deepEqual(ended, { code: 0, signal: null, stdout: output, stderr: "" });
});
