// Node makes the same kind of resource for a synchronous crypto call as for one that runs on another thread.
import assert from "node:assert/strict";
import { test } from "node:test";
import { script } from "../../support/programs.js";

const PRELUDE = `
  import nodeCrypto from "node:crypto";
  import { promisify } from "node:util";
  import zlib from "node:zlib";
  import { simulate } from "asyncio-ts/testing";
  const { subtle } = crypto;
  const bytes = new Uint8Array(16);`;

// In a process of their own, since the warning comes once, and since Node keeps a store of random bytes for UUIDs.
for (const intercept of [false, true]) {
  test(`synchronous calls do not hold the clock, with intercept ${intercept}`, async () => {
    const { stdout, stderr } = await script(`${PRELUDE}
      function webcrypto() { return nodeCrypto.randomBytes(8); }
      function jobPromise() { return nodeCrypto.randomBytes(8); }
      const calls = [
        () => crypto.randomUUID(),
        () => crypto.getRandomValues(bytes),
        () => nodeCrypto.getRandomValues(bytes),
        () => nodeCrypto.randomUUID({ disableEntropyCache: true }),
        () => nodeCrypto.randomInt(10),
        () => nodeCrypto.pbkdf2Sync("a", "b", 1, 8, "sha256"),
        () => nodeCrypto.sign(null, bytes, nodeCrypto.generateKeyPairSync("ed25519").privateKey),
        () => zlib.gunzipSync(zlib.gzipSync(bytes)),
        () => subtle.importKey("raw", bytes, "AES-GCM", true, ["encrypt"]).then((key) => subtle.exportKey("jwk", key)),
        () => subtle.digest("no such hash", bytes).catch(() => {}),
        webcrypto,
        jobPromise,
      ];
      const work = async () => {
        for (const call of calls) await call(), await aio.sleep(60);
        return aio.getRunningLoop().time() / calls.length;
      };
      console.log(await simulate(work, { intercept: ${intercept} }));
    `).ended;
    assert.deepEqual([stdout, stderr], ["60\n", ""]);
  });
}

const stackSettings = {
  "as they are": "",
  "turned off": "Error.stackTraceLimit = 0;",
  "in another form": "Error.prepareStackTrace = () => 'hidden';",
};
for (const [name, setting] of Object.entries(stackSettings)) {
  test(`jobs on other threads hold the clock until they end, with stack traces ${name}`, async () => {
    const { stdout, stderr } = await script(`${PRELUDE}
      ${setting}
      const slow = { name: "PBKDF2", hash: "SHA-256", salt: bytes, iterations: 100_000 };
      const work = async () => {
        await subtle.deriveBits(slow, await subtle.importKey("raw", bytes, "PBKDF2", false, ["deriveBits"]), 64);
        await subtle.digest("SHA-256", new Uint8Array(10_000_000));
        const { privateKey } = await subtle.generateKey({ name: "ECDSA", namedCurve: "P-256" }, true, ["sign"]);
        await subtle.sign({ name: "ECDSA", hash: "SHA-256" }, privateKey, bytes);
        const key = await subtle.generateKey({ name: "AES-GCM", length: 128 }, true, ["encrypt"]);
        await subtle.encrypt({ name: "AES-GCM", iv: bytes }, key, bytes);
        await promisify(nodeCrypto.pbkdf2)("a", "b", 100_000, 8, "sha256");
      };
      console.log(await simulate(async () => (await aio.timeout(1, work), await aio.sleep(60), aio.getRunningLoop().time())));
    `).ended;
    assert.deepEqual([stdout, stderr], ["60\n", ""]);
  });
}
