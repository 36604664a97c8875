import assert from "node:assert/strict";
import { test } from "node:test";
import { read } from "../docs/pages.js";
import { inventedResults } from "./invented-results.js";

const { formatted } = await import("../../bench/publish/formatted.ts");
const { renderPages } = await import("../../bench/publish/pages.ts");
const { loadResults } = await import("../../bench/publish/results.ts");

const README = "Before.\n\n<!-- figures:headline -->\nstale\n<!-- /figures -->\n\nAfter.\n";
const render = (results, readme = README) =>
  renderPages(results, (file) => (file === "README.md" ? readme : read(file)));

/** The cells of the first row that has this label. */
function cells(page, label) {
  const rows = page.split("\n").map((line) => line.split("|").map((cell) => cell.trim()));
  return rows.find((row) => row[1] === label).slice(2, -1);
}

function withEcho(byMajor) {
  const results = inventedResults([1, 1, 1]);
  for (const [major, readings] of Object.entries(byMajor))
    results.cases.echo[major].runs.forEach((run, i) => (run["streams against for await"] = readings[i]));
  return results;
}

test("the tables and the chart are exactly what the stored results give", async () => {
  const results = loadResults();
  assert.ok(results, "npm run bench -- --publish makes the results");
  assert.equal(results.unfinished, undefined, "a publication was interrupted: repeat its command");
  for (const [file, text] of await renderPages(results, read))
    assert.equal(read(file), text, `npm run bench -- --render rewrites ${file}`);
});

test("a cell is the range of each run's lowest client", async () => {
  const runs = (...pairs) => pairs.map(([epoll, other]) => ({ epoll, "redis-benchmark": other, io_uring: 9 }));
  const pages = await render(
    withEcho({ 20: runs([3, 1.5], [2.1, 2.4], [2.6, 2.2]), 24: runs([1.9, 5], [2.5, 2.6], [4, 1.8]) }),
  );
  assert.deepEqual(cells(pages.get("docs/performance.md"), "Echo, streams").slice(1), ["1.50–2.20x", "1.80–2.50x"]);
  assert.deepEqual(cells(pages.get("README.md"), "Echo server, streams").slice(1), ["1.50–2.20x", "1.80–2.50x"]);
  assert.match(pages.get("docs/performance.md"), /\| redis-benchmark +\| 1\.50–2\.40x +\| 1\.80–5\.00x +\|/);
});

test("a server's row has its speed, both sides' CPU time in its median run, and its 99th percentile", async () => {
  const results = inventedResults([1, 3, 2]);
  results.cases["http-fastify"][24].runs.forEach((run, index) => (run["listen, by cpu"] = { wrk: 40 - 10 * index }));
  const page = (await render(results)).get("docs/performance.md");
  assert.deepEqual(cells(page, "Fastify"), ["1.00–3.00x", "2 / 20", "1.00–3.00x"]);
});

test("a bar of the chart ends at the lowest run, and its whisker at the highest", async () => {
  const chart = (await render(inventedResults([4, 1, 2]))).get("docs/headline.svg");
  const shapes = /<rect x="(\d+)" y="\d+" width="(\d+)".*\n<path d="M\d+ [\d.]+H(\d+)/;
  const [left, width, whiskerEnd] = shapes.exec(chart).slice(1).map(Number);
  assert.equal(whiskerEnd - left, 4 * width);
  assert.match(chart, />1\.00–4\.00x</);
});

test("a figure with fewer than three runs is refused", async () => {
  const results = inventedResults([1, 2, 3]);
  results.cases.lock[24].runs.pop();
  await assert.rejects(render(results), /has 2 of its 3 runs on Node 24; use npm run bench -- --publish lock/);
  delete results.cases.lock;
  await assert.rejects(render(results), /has 0 of its 3 runs/);
});

test("rendering changes only what is between the markers, and leaves nothing for Prettier", async () => {
  const results = inventedResults([1, 20, 3000]);
  const pages = await render(results);
  assert.match(
    pages.get("README.md"),
    /^Before\.\n\n<!-- figures:headline -->\n\n(\|.*\n)+\n<!-- \/figures -->\n\nAfter\.\n$/,
  );
  for (const file of ["README.md", "docs/performance.md"])
    assert.equal(await formatted(pages.get(file), file), pages.get(file));
  assert.deepEqual(await renderPages(results, (file) => pages.get(file)), pages);
});

test("a page that lacks a marker is refused", async () => {
  for (const readme of ["<!-- /figures -->", "<!-- figures:headline -->"])
    await assert.rejects(render(inventedResults([1, 2, 3]), readme), /README.md needs <!-- figures:headline -->/);
});
