import assert from "node:assert/strict";
import { createRequire } from "node:module";
import Anthropic from "@anthropic-ai/sdk";
import OpenAI from "openai";
import { until } from "../../support/harness.js";
import { ANTHROPIC, checkSdk, OPENAI } from "./sdk-checks.js";
import { expiring, httpTest, pause } from "./upstream.js";

const require = createRequire(import.meta.url);

checkSdk("openai", OpenAI, OPENAI);
checkSdk("openai, required", require("openai"), OPENAI);
checkSdk("Anthropic", Anthropic, ANTHROPIC);
checkSdk("Anthropic, required", require("@anthropic-ai/sdk"), ANTHROPIC);

httpTest(
  "the fetch of a key, which callers may share, outlives the caller, whose request is then not sent",
  async (upstream) => {
    let key;
    const apiKey = () => (key = fetch(`${upstream.url}/never`).then((response) => response.text()));
    const client = new OpenAI({ apiKey, baseURL: upstream.url });
    await expiring(
      () => upstream.open.size === 1,
      async () => await OPENAI.create(client),
    );
    [...upstream.open][0].end("fake");
    assert.equal(await key, "fake");
    await until(() => upstream.open.size === 0);
    await pause(30);
    assert.deepEqual(upstream.paths(), ["/never"]);
  },
  { openai: OpenAI },
);
