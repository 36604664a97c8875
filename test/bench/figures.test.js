import assert from "node:assert/strict";
import { test } from "node:test";
import { cases, hasRows } from "./invented-results.js";

const { Missing } = await import("../../bench/case.ts");
const { lowest, meets, nameOf, readingsOf } = await import("../../bench/figures.ts");
const { sampleCase } = await import("../../bench/sampling.ts");

const pair = { ours: "a", peer: "b" };

function samplesOf(byClient) {
  const toSamples = (byContender) =>
    new Map(
      Object.entries(byContender).map(([name, values]) => [name, values.map((value) => ({ value, p99: value }))]),
    );
  return new Map(Object.entries(byClient).map(([client, byContender]) => [client, toSamples(byContender)]));
}

test("a reading is the median of each round's ratio, and a figure is the lowest under any client", () => {
  const samples = samplesOf({ epoll: { a: [30, 8, 100], b: [10, 2, 50] }, wrk: { a: [3, 3, 3], b: [2, 2, 2] } });
  const readings = readingsOf(pair, "rate", samples);
  assert.deepEqual(readings, { epoll: 3, wrk: 1.5 });
  assert.equal(lowest(readings), 1.5);
});

test("above 1 is better for sizes and latencies too, and a cost meets its target from below", () => {
  const samples = samplesOf({ self: { a: [10], b: [40] } });
  const difference = { ...pair, by: "difference" };
  assert.deepEqual(readingsOf(pair, "bytes", samples), { self: 4 });
  assert.deepEqual(readingsOf({ ...pair, by: "p99" }, "rate", samples), { self: 4 });
  assert.deepEqual(readingsOf(difference, "ms", samples), { self: -30 });
  assert.deepEqual([meets(19, 20, difference, "ms"), meets(21, 20, difference, "ms")], [true, false]);
  assert.deepEqual([meets(1.1, 1, pair, "bytes"), meets(0.9, 1, pair, "bytes")], [true, false]);
});

test("every figure names contenders of its case, and no two share a name", () => {
  for (const { id, figures, contenders } of cases) {
    for (const { ours, peer = ours } of figures) assert.ok(ours in contenders && peer in contenders, `${id}: ${ours}`);
    assert.equal(new Set(figures.map(nameOf)).size, figures.length, id);
  }
});

test("every published server is loaded by an outside client, and but for HTTP also by one of ours", () => {
  const servers = cases.filter((each) => hasRows(each) && each.clients !== undefined);
  assert.ok(servers.length > 10);
  for (const { id, clients } of servers) {
    assert.ok(
      clients.some(({ outside }) => outside),
      id,
    );
    assert.ok(id.startsWith("http-") || clients.some(({ outside }) => !outside), id);
  }
});

function loggedCase(log, extra) {
  const contender = (name) => async () => ({
    sample: async () => ({ value: log.push(name) }),
    stop: async () => log.push(`stop ${name}`),
  });
  return {
    id: "logged",
    unit: "rate",
    pace: { warmUp: 0, slice: 0, rounds: 2 },
    contenders: { a: contender("a"), unpublished: contender("unpublished"), b: contender("b"), ...extra },
    figures: [{ ...pair, row: ["tasks", "A"] }],
  };
}

test("only the contenders of a row are started, and every other round is backwards", async () => {
  const log = [];
  await sampleCase(loggedCase(log), { node: "node" });
  assert.deepEqual(log, ["a", "b", "b", "a", "stop a", "stop b"]);
});

test("a contender that cannot run here fails the case, unless the caller allows for that", async () => {
  const [log, missing] = [[], []];
  const subject = loggedCase(log, { b: () => Promise.reject(new Missing("a kettle")) });
  await assert.rejects(sampleCase(subject, { node: "node" }), /b needs a kettle/);
  assert.deepEqual(log, ["stop a"]);
  const samples = await sampleCase(subject, { node: "node", onMissing: (...words) => missing.push(words) });
  assert.deepEqual([missing, readingsOf(pair, "rate", samples)], [[["b", "a kettle"]], {}]);
});
