import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { register } from "tsx/esm/api";
import { root, scratchFolder } from "../support/programs.js";
import { pages, read } from "./pages.js";

register();
const { readApi } = await import("../../scripts/api-reference/declarations.ts");
const { layOut } = await import("../../scripts/api-reference/layout.ts");
const { render } = await import("../../scripts/api-reference/markdown.ts");

function apiOf(declarations) {
  const file = join(scratchFolder(), "index.d.ts");
  // A doc comment counts only if it begins a line.
  writeFileSync(file, `${declarations.replaceAll("/**", "\n/**")}\nexport {};`);
  return readApi([file]);
}

async function pageOf(declarations, plan) {
  const { pages, problems } = layOut(apiOf(declarations), [{ file: "page.md", title: "Page", ...plan }]);
  return { text: (await render("index.md", pages)).get("page.md"), problems };
}

test("each page of the API reference opens with an example and its output, and is in the index", () => {
  const reference = pages.filter((page) => page.startsWith("docs/api/"));
  assert.ok(reference.length > 10);
  for (const page of reference) {
    assert.match(read(page).split("\n## ")[0], /^```ts\n[^]*^```text\n/m, page);
    assert.ok(read("docs/api.md").includes(`](${page.slice("docs/".length)})`), page);
  }
});

test("every waiting call's doc comment says what happens if it is cancelled", () => {
  const entries = readApi(
    ["index", "testing/index", "inspect/index", "bullmq/index"].map((name) => join(root, `dist/types/${name}.d.ts`)),
  );
  const calls = entries
    .flatMap((entry) => [entry, ...entry.members])
    .filter(
      ({ name, signatures }) =>
        name !== "[Symbol.asyncDispose]" && signatures.some((each) => each.includes("): Coroutine<")),
    );
  const silent = calls.filter(({ description }) => !description.includes("If cancelled:")).map(({ name }) => name);
  assert.deepEqual([calls.length > 50, silent], [true, []]);
});

test("the reference names every export that is on no page, and everything that has no description", async () => {
  const { problems } = await pageOf(
    `interface BaseOptions { inherited?: number }
    interface OpenOptions extends BaseOptions { /** Own. */ own?: number }
    /** Opens. */ export declare function open(options?: (OpenOptions & { inline?: string }) | null): Door;
    /** Forgotten. */ export declare function forgotten(): void;
    export declare const bare = 1;
    declare class Hidden { fromAncestor(): void; private secret; toString(): string }
    /** A door. */ export declare class Door extends Hidden { /** Shuts. */ shut(how?: { hard?: boolean }): void }`,
    { names: "open bare Door gone", groups: { Door: { Moving: "shut toString" } } },
  );
  assert.deepEqual(
    problems.map((problem) => problem.split(":")[0]).sort(),
    [
      "gone does not exist, or is listed twice",
      "forgotten is on no page",
      "Door.fromAncestor is under no heading",
      ...[
        "the option inherited of open",
        "the option inline of open",
        "the option hard of Door.shut",
        "bare",
        "Door.fromAncestor",
        "Door.toString",
      ].map((name) => `${name} has no description`),
    ].sort(),
  );
});

test("a class reads the same whether its members are its own or a hidden ancestor's", async () => {
  const plan = { names: "Box", groups: { Box: { Contents: "get put" } } };
  const put = "/** Puts. */ put(options?: { /** Gently. */ gently?: boolean | null } | null): void;";
  const flat = await pageOf(`/** A box. */ export declare class Box { /** Gets. */ get(): string; ${put} }`, plan);
  const inherited = await pageOf(
    `declare abstract class Top<T> { /** Gets. */ get(): T }
    declare abstract class Middle<U> extends Top<U> { ${put} }
    /** A box. */ export declare class Box extends Middle<string> {}`,
    plan,
  );
  assert.deepEqual(inherited, flat);
  assert.deepEqual(flat.problems, []);
  assert.match(flat.text, /`get\(\): string`: Gets\.\n.*Puts\.\n {2}- `gently\?: boolean`: Gently\.$/);
});
