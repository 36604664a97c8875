import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { endParent, PARENT_ENDINGS } from "../support/thread-programs.js";

for (const underRun of [true, false]) {
  describe(underRun ? "under run()" : "without run()", { skip: process.platform === "win32" }, () => {
    for (const [name, end] of Object.entries(PARENT_ENDINGS)) {
      test(`a busy pool process ends with its parent, on ${name}`, async () => {
        const { stderr } = await endParent(end, { underRun });
        assert.match(stderr, name === "an uncaught error" ? /Error: bug/ : /^$/);
      });
    }
  });
}
