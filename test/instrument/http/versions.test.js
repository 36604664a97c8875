// The oldest and the newest versions that are claimed, beside those of the other tests.
import { createRequire } from "node:module";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { describe } from "node:test";
import { project, slow } from "../../support/package.js";
import { ANTHROPIC, checkSdk, OPENAI } from "./sdk-checks.js";
import { followsTheTable } from "./upstream.js";

const onNewNode = (...names) => (parseInt(process.versions.node) >= 22 ? names : []);
const PACKAGES = [
  ...["openai@4.20.0", "openai@5", "@anthropic-ai/sdk@0.30.0", "undici@5.29.0", "undici@6"],
  ...onNewNode("openai@7", "undici@8"),
];

describe("other versions", slow, async () => {
  const folder = await project(
    undefined,
    "--legacy-peer-deps",
    ...PACKAGES.map((name, index) => `p${index}@npm:${name}`),
  );
  const require = createRequire(join(folder, "package.json"));
  for (const [index, name] of PACKAGES.entries()) {
    const exports = require(`p${index}`);
    if (!name.startsWith("undici")) {
      checkSdk(name, exports, name.startsWith("openai") ? OPENAI : ANTHROPIC);
      continue;
    }
    const options = { undici: exports };
    const own = () => ({ dispatcher: new exports.Agent() });
    followsTheTable(`${name}, fetch`, async (url) => await (await exports.fetch(url, own())).text(), options);
    followsTheTable(`${name}, request`, async (url) => await (await exports.request(url, own())).body.text(), options);
    followsTheTable(`${name}, global`, async (url) => await text((await exports.request(url)).body), options);
  }
});
