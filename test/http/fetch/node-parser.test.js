// serveFetch rests on a parser that Node does not document, so each version of Node must pass these.
import assert from "node:assert/strict";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { METHODS } from "node:http";
import { loopTest, onDrivers, REAL_DRIVERS } from "../../support/harness.js";
import { againstHono, BAD, GOOD, UNUSUAL } from "./comparing.js";
import { get, onEngines, tellPath, underServeFetch, withParser } from "./serving.js";

const { HTTPParser } = process.getBuiltinModule("_http_common");

/** How many requests node:http sees, of one that is served. */
async function seenByNode(serve) {
  let count = 0;
  const note = () => count++;
  subscribe("http.server.request.start", note);
  try {
    await serve(tellPath, {}, async ({ dial }) => assert.deepEqual(await dial(get("/a")).answered(), ["200 /a"]));
  } finally {
    unsubscribe("http.server.request.start", note);
  }
  return count;
}

onDrivers(REAL_DRIVERS, (it) => {
  it("requests do not go through node:http", async () => assert.equal(await seenByNode(underServeFetch), 0));
});

for (const [what, Parser] of Object.entries({
  "is missing": undefined,
  throws: class extends HTTPParser {
    initialize() {
      throw new TypeError("other arguments");
    }
  },
  "has other callbacks": class extends HTTPParser {
    static kOnBody = 99;
  },
  "counts differently": class extends HTTPParser {
    execute(bytes) {
      return (super.execute(bytes), bytes.length);
    }
  },
  "is lenient": class extends HTTPParser {
    initialize(kind, resource, size) {
      super.initialize(kind, resource, size, HTTPParser.kLenientAll);
    }
  },
}))
  loopTest(`node:http serves where the parser ${what}`, async () =>
    assert.equal(await seenByNode(withParser(Parser)), 1),
  );

loopTest("each method that Node knows reaches the handler under its name", () =>
  underServeFetch(
    ({ method }) => new Response(null, { headers: { method } }),
    {},
    async ({ dial }) => {
      const client = dial();
      for (const method of METHODS.filter((each) => each !== "CONNECT"))
        assert.equal((await client.ask(get("/").replace("GET", method))).headers.method, method);
    },
  ),
);

onEngines(
  (it, serve) => {
    it("good, bad and unusual requests get what they get from Hono's server", () =>
      againstHono(serve, async ({ ofHono, ofOurs }) => {
        for (const [name, text] of Object.entries({ ...GOOD, ...BAD, ...UNUSUAL }))
          assert.deepEqual({ name, ...(await ofOurs([[text]])) }, { name, ...(await ofHono([[text]])) });
      }));
  },
  ["node"],
);
