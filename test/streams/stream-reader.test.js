import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  createTask,
  IncompleteReadError,
  LimitOverrunError,
  sleep,
  StreamReader,
  timeout,
  TimeoutError,
} from "asyncio-ts";
import { simulate } from "asyncio-ts/testing";
import { simTest, thrownBy } from "../support/harness.js";

function fed(text, options) {
  const reader = new StreamReader(options);
  reader.feedData(text);
  reader.feedEof();
  return reader;
}

simTest("read, readLine and readExactly, up to and at the end", async () => {
  const reader = fed("abcdef\r\nrest\nlast");
  const reads = [
    reader.read(0),
    reader.read(2),
    reader.readExactly(3),
    reader.readLine(),
    reader.readUntil(),
    reader.readLine(),
    reader.readLine(),
    reader.read(9),
  ];
  const results = [];
  for (const read of reads) results.push(String(await read));
  assert.deepEqual([results, reader.atEof()], [["", "ab", "cde", "f\r\n", "rest\n", "last", "", ""], true]);
  assert.equal(String(await fed("all of it").read()), "all of it");
  const lines = [];
  for await (const line of fed("a\n\nb")) lines.push(String(line));
  assert.deepEqual(lines, ["a\n", "\n", "b"]);
});

simTest("a stream that ends too soon gives what it had on the error", async () => {
  const short = await thrownBy(fed("ab").readExactly(3));
  assert.deepEqual([short instanceof IncompleteReadError, String(short.partial), short.expected], [true, "ab", 3]);
  assert.equal(String((await thrownBy(fed("ab").readUntil(";"))).partial), "ab");
});

simTest("past the limit, readUntil keeps the data and readLine drops the line", async () => {
  const reader = fed("0123456789\nok\n", { limit: 5 });
  const error = await thrownBy(reader.readUntil());
  assert.deepEqual([error instanceof LimitOverrunError, error.consumed], [true, 10]);
  await assert.rejects(reader.readLine(), RangeError);
  assert.equal(String(await reader.readLine()), "ok\n");
  assert.equal(String(await fed("12345\n", { limit: 5 }).readLine()), "12345\n");
  const endless = new StreamReader({ limit: 5 });
  endless.feedData("123456");
  await assert.rejects(endless.readLine(), LimitOverrunError);
});

simTest("bad arguments and a second reader are errors", async () => {
  const reader = new StreamReader();
  for (const read of [reader.readUntil(""), reader.readUntil([]), reader.readExactly(-1), reader.read(1.5)])
    await assert.rejects(read, RangeError);
  assert.throws(() => new StreamReader({ limit: 0 }), RangeError);
  const first = createTask(reader.readExactly(2));
  await sleep(0);
  reader.feedData("a");
  await assert.rejects(reader.read(1), /already reading/);
  reader.feedData("b");
  assert.equal(String(await first), "ab");
});

simTest("what arrived before a failure can still be read", async () => {
  const reader = new StreamReader();
  const error = new Error("reset");
  reader.feedData("whole\npart");
  reader.setException(error);
  assert.equal(String(await reader.readLine()), "whole\n");
  assert.equal(await thrownBy(reader.readLine()), error);
  assert.equal(reader.exception(), error);
});

simTest("a cancelled read consumes nothing, even if its data came in the same turn", async ({ loop }) => {
  const reader = new StreamReader();
  reader.feedData("par");
  for (const read of [reader.read(), reader.readLine(), reader.readExactly(9)])
    await assert.rejects(timeout(1, read), TimeoutError);
  loop.callLater(1, () => reader.feedData("tial\n"));
  await assert.rejects(timeout(1, reader.readLine()), TimeoutError);
  assert.equal(String(await reader.readLine()), "partial\n");
});

test("readUntil finds the separator that ends first, however the input is split", async () => {
  const text = (minLength, maxLength) => fc.string({ unit: fc.constantFrom("a", "b", "c"), minLength, maxLength });
  const property = fc.asyncProperty(
    fc.array(text(1, 9), { maxLength: 12 }),
    fc.array(text(1, 4), { minLength: 1, maxLength: 3 }),
    (chunks, separators) =>
      simulate(async () => {
        const reader = new StreamReader();
        createTask(async () => {
          for (const chunk of chunks) (reader.feedData(chunk), await sleep(1));
          reader.feedEof();
        });
        const [kept, expected] = [[], []];
        for (let rest = chunks.join(""); ;) {
          const end = Math.min(
            ...separators.filter((each) => rest.includes(each)).map((each) => rest.indexOf(each) + each.length),
          );
          expected.push(rest.slice(0, end));
          rest = rest.slice(end);
          kept.push(await reader.readUntil(separators).catch((error) => error.partial));
          if (end === Infinity) break;
        }
        assert.deepEqual(kept.map(String), expected); // Compared last, so that a buffer overwritten later would show.
      }),
  );
  await fc.assert(property, { seed: 3, numRuns: 300 });
});
