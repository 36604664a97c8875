import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { parsers } from "prettier/plugins/markdown";
import { root } from "../support/programs.js";
import { pages, read } from "./pages.js";

const descendants = (node) => [node, ...(node.children ?? []).flatMap(descendants)];
const nodesOf = async (text) => descendants(await parsers.markdown.parse(text, {}));

/** As GitHub makes them: a repeated heading gets a number. */
function anchorsOf(nodes) {
  const slugs = nodes
    .filter(({ type }) => type === "heading")
    .map((heading) => descendants(heading).reduce((text, { value = "" }) => text + value, ""))
    .map((text) =>
      text
        .toLowerCase()
        .replace(/[^\p{L}\p{N}_ -]/gu, "")
        .replaceAll(" ", "-"),
    );
  return slugs.map((slug, index) => {
    const repeats = slugs.slice(0, index).filter((each) => each === slug).length;
    return repeats === 0 ? slug : `${slug}-${repeats}`;
  });
}

/** `texts` maps each page to its Markdown. */
async function brokenLinks(texts) {
  const [links, anchors] = [[], new Map()];
  for (const [page, text] of texts) {
    const nodes = await nodesOf(text);
    anchors.set(page, anchorsOf(nodes));
    for (const { url } of nodes) if (url !== undefined && !/^\w+:/.test(url)) links.push({ page, url });
  }
  const resolves = ({ page, url }) => {
    const [path, anchor] = url.split("#");
    const target = path === "" ? page : join(dirname(page), path);
    return anchor === undefined ? existsSync(join(root, target)) : anchors.get(target)?.includes(anchor);
  };
  return links.filter((link) => !resolves(link)).map(({ page, url }) => `${page}: ${url}`);
}

test("links between pages lead somewhere", async () => {
  assert.deepEqual(await brokenLinks(pages.map((page) => [page, read(page)])), []);
});

test("the README leads to every page, and each guide opens with an example", () => {
  const [guides, reference] = read("README.md").split("## Manual")[1].split("| Reference");
  const linked = (text) => text.match(/docs\/[\w-]+\.md/g);
  assert.deepEqual(
    [...linked(guides), ...linked(reference)].sort(),
    pages.filter((page) => /^docs\/[^/]+$/.test(page)).sort(),
  );
  for (const page of linked(guides)) assert.match(read(page).split("\n## ")[0], /^```ts$/m, page);
});

test("a link to a missing page or heading is noticed, and code is not taken for a link", async () => {
  const good = "[a](b.md#leaving-run) [b](b.md#leaving-run-1) [c](#top) [d](../README.md) `[Symbol.x](y)`";
  const broken = await brokenLinks([
    ["docs/a.md", `# Top\n\n${good} [e](gone.md) [f](b.md#top) [g](#leaving-run) ![h](gone.svg)`],
    ["docs/b.md", "## Leaving `run()`\n\n## Leaving run\n\n```sh\n# top\n```"],
  ]);
  assert.deepEqual(
    broken,
    ["gone.md", "b.md#top", "#leaving-run", "gone.svg"].map((url) => `docs/a.md: ${url}`),
  );
});
