import assert from "node:assert/strict";
import { test } from "node:test";
import { getRunningLoop, run } from "asyncio-ts";

test("an unknown or uncatchable signal is an error", () =>
  run(() => {
    assert.throws(() => getRunningLoop().addSignalHandler("TERM", () => {}), /not a signal here.*"SIGTERM"/);
    assert.throws(() => getRunningLoop().addSignalHandler("SIGKILL", () => {}), /cannot be caught/);
  }));
