import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { attempt, project, slow } from "../../support/package.js";
import { needsPostgres, startPostgres } from "../../support/postgres.js";
import { root, script } from "../../support/programs.js";

test("instrumenting opens no socket, and reads none of the PG variables", async () => {
  const code = `
    import net from "node:net";
    import postgres from "postgres";
    import { instrument } from "asyncio-ts/instrument";
    net.Socket.prototype.connect = () => console.log("connect");
    instrument({ postgres });
    console.log("xs" in {});`;
  const env = { PGTARGETSESSIONATTRS: "nonsense", PGPORT: "1,2,3", PGMIN: "5", PGMAX: "-1" };
  const { stdout, stderr } = await script(code, { env }).ended;
  assert.deepEqual([stdout, stderr], ["false\n", ""]);
});

test("it holds for a pool that is already open, until it is undone, and with auto", needsPostgres, async () => {
  const server = await startPostgres();
  const start = `
    import postgres from "postgres";
    const sql = postgres(${JSON.stringify({ ...server.connection, max: 1 })});
    await sql\`SELECT 1\`;
    const attempt = (seconds) =>
      aio.timeout(0.05, () => sql\`SELECT pg_sleep(\${seconds})\`.then(() => "finished", (error) => error.name).then(console.log)).catch(() => {});`;
  const byHand = `
    import { instrument } from "asyncio-ts/instrument";
    ${start}
    const instrumented = instrument({ postgres });
    await attempt(60);
    instrumented.dispose();
    await attempt(0.2);
    await sql.end();`;
  try {
    assert.equal((await script(byHand).ended).stdout, "AbortError\nfinished\n");
    const flags = ["--import", "asyncio-ts/auto"];
    assert.equal(
      (await script(`${start} await attempt(60); await sql.end();`, { flags }).ended).stdout,
      "AbortError\n",
    );
  } finally {
    await server.stop();
  }
});

test("other versions", { skip: slow.skip || needsPostgres.skip }, async (context) => {
  const versions = { oldest: "3.4.3", latest3: "3.4", unsupported: "4.2.0" };
  const folder = await project(
    undefined,
    ...Object.entries(versions).map(([name, version]) => `${name}@npm:postgres@${version}`),
  );
  const runs = { "oldest/cjs": ["statements"], latest3: ["statements", "routes", "overload"] };
  for (const [build, names] of Object.entries(runs)) {
    await context.test(build, async () => {
      const env = { POSTGRES_JS: join(folder, "node_modules", build, "src/index.js") };
      const files = names.map((name) => join(import.meta.dirname, `${name}.test.js`));
      const { code, stdout } = await attempt(root, process.execPath, ["--test", ...files], env);
      assert.equal(code, 0, stdout);
    });
  }
  await context.test("4.0 to 4.2 are left alone, with a warning", async () => {
    const code = `import postgres from "unsupported"; import { instrument } from "asyncio-ts/instrument"; instrument({ postgres });`;
    const { stderr } = await attempt(folder, process.execPath, ["--input-type=module", "-e", code]);
    assert.match(stderr, /AsyncioWarning.*only 4\.3/s);
  });
});
