import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, describe, test } from "node:test";
import { read } from "../docs/pages.js";
import { project, slow, succeed } from "../support/package.js";

describe("NestJS", slow, () => {
  let folder;
  before(async () => {
    const tools = ["core", "common", "platform-express"].map((name) => `@nestjs/${name}@11`);
    folder = await project("nest", ...tools, "rxjs", "reflect-metadata");
  });

  test("a request's cleanup passes through RxJS, and is not cancelled again", async () => {
    assert.equal(await succeed(folder, process.execPath, "cleanup.mjs"), "catchError controller filter finalize");
  });

  test("the manual's interceptor answers 504, and stops the route's call", async () => {
    writeFileSync(join(folder, "deadline.mjs"), /^\/\/ deadline\.mjs\n[^]*?(?=^```)/m.exec(read("docs/http.md"))[0]);
    const answers = await succeed(folder, process.execPath, "service.mjs");
    assert.match(answers, /^200 in time\n504 .*timed out after 1 s/);
  });
});
