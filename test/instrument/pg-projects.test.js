// pg among other tools and in other versions, each installed in a project of its own.
import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import { attempt, project, slow, tool } from "../support/package.js";
import { needsPostgres, startPostgres } from "../support/postgres.js";
import { root } from "../support/programs.js";

const options = { skip: slow.skip || needsPostgres.skip };
let server;
before(async () => options.skip || (server = await startPostgres({ tcp: true })));
after(() => server?.stop());

async function passes(cwd, program, args, env) {
  const { code, stdout, stderr } = await attempt(cwd, program, args, { DATABASE: JSON.stringify(server.tcp), ...env });
  assert.equal(code, 0, stdout + stderr);
}

test("the oldest version that is claimed passes the same tests", options, async () => {
  const folder = await project(
    undefined,
    "pg@8.7.1",
    "pg-pool@3.4.1",
    "pg-cursor@2.7.1",
    "pg-query-stream@4.2.1",
    "pg-copy-streams@6.0.2",
  );
  for (const name of ["client", "pool", "streams"]) {
    await passes(root, process.execPath, [`test/instrument/pg-${name}.test.js`], { PG_FROM: folder });
  }
});

test("Prisma ends at each deadline, and its other callers are not touched", options, async () => {
  // Generating needs no schema engine, but its install script would download one, and so would it unless told of a file.
  const tools = ["prisma@7", "@prisma/client@7", "@prisma/adapter-pg@7", "pg", "tsx"];
  const folder = await project("prisma", "--ignore-scripts", ...tools);
  await passes(folder, tool(folder, "prisma"), ["generate"], {
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    CHECKPOINT_DISABLE: "1",
  });
  for (const client of ["./current/client.ts", "./legacy/index.js"])
    await passes(folder, tool(folder, "tsx"), ["deadlines.mjs", client]);
});
