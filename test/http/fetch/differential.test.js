// The deliberate differences are listed in comparing.js.
import assert from "node:assert/strict";
import { againstHono, BAD, GOOD, randomConversation } from "./comparing.js";
import { onEngines, randomSource, seeds } from "./serving.js";

const splitsOf = (text) => Array.from({ length: text.length - 1 }, (_, i) => [text.slice(0, i + 1), text.slice(i + 1)]);

onEngines(
  (it, serve, isOwn) => {
    // Node's server does its own reading, so there the cuts show nothing of the library's.
    const options = { skip: !isOwn && !process.env.TEST_FULL && "only with TEST_FULL=1" };
    it(
      "good and bad requests, split at every point, get what they get from Hono's server",
      () =>
        againstHono(serve, async ({ ofHono, ofOurs }) => {
          for (const [name, text] of Object.entries({ ...GOOD, ...BAD })) {
            const splits = splitsOf(text);
            const expected = await ofHono([[text]]);
            if (expected.responses.length === 1)
              for (const pieces of splits) assert.deepEqual(await ofOurs([pieces]), expected, JSON.stringify(pieces));
            else {
              // The connection stays open, so one is enough for all.
              const repeated = (list) => [...splits.flatMap(() => list.slice(0, -1)), list.at(-1)];
              const { responses, seen, continues } = expected;
              const all = {
                responses: repeated(responses),
                seen: repeated(seen),
                continues: continues * splits.length,
              };
              assert.deepEqual({ name, ...(await ofOurs(splits)) }, { name, ...expected, ...all });
            }
          }
        }),
      options,
    );
  },
  process.env.TEST_FULL ? ["node", "epoll", "uring"] : ["uring"],
);

onEngines((it, serve) => {
  it("random conversations go as they do with Hono's server", () =>
    againstHono(serve, async ({ ofHono, ofOurs }) => {
      for (const seed of seeds(25, 1000)) {
        const requests = randomConversation(randomSource(seed));
        assert.deepEqual({ seed, ...(await ofOurs(requests)) }, { seed, ...(await ofHono(requests)) });
      }
    }));
});
