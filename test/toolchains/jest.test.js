import assert from "node:assert/strict";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { attempt, project, slow } from "../support/package.js";

describe("Jest", slow, () => {
  let folder;
  before(async () => (folder = await project("jest", "jest@30.5.2")));

  const MODES = {
    "by default, as CommonJS": [[], "required"],
    "with ES modules": [["--experimental-vm-modules"], "imported"],
    "with require, where ES modules are on": [["--experimental-vm-modules"], "required"],
    "with fake timers in place before the library loads": [[], "required", '--fakeTimers={"enableGlobally":true}'],
  };
  for (const [mode, [flags, file, ...options]] of Object.entries(MODES)) {
    test(mode, async () => {
      const jest = join(folder, "node_modules/jest/bin/jest.js");
      const args = [...flags, jest, file, "--testTimeout=60000", ...options];
      const { code, stderr } = await attempt(folder, process.execPath, args);
      assert.equal(code, 0, stderr);
      assert.match(stderr, /Tests: +11 passed, 11 total/);
      assert.doesNotMatch(stderr, /did not exit|TWO_COPIES/);
    });
  }
});
