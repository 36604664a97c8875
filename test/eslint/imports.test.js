import assert from "node:assert/strict";
import { test } from "node:test";
import { lint, PARSERS, repairsOf } from "./support.js";

const USES = [
  ['import { sleep } from "asyncio-ts";', "sleep"],
  ['import { sleep as pause } from "asyncio-ts";', "pause"],
  ['import { "sleep" as pause } from "asyncio-ts";', "pause"],
  ['import * as aio from "asyncio-ts";', "aio.sleep"],
  ['import * as aio from "asyncio-ts";', 'aio?.["sleep"]'],
  ['import * as aio from "asyncio-ts"; const { sleep: pause } = aio;', "pause"],
  ['import { waitUntilIdle } from "asyncio-ts/testing";', "waitUntilIdle"],
  ['const { sleep } = require("asyncio-ts");', "sleep"],
  ["const aio = require(`asyncio-ts`);", "aio.sleep"],
  ['const pause = require("asyncio-ts").sleep;', "pause"],
  ["", 'require("asyncio-ts").sleep'],
  ['const require = createRequire(url), { sleep } = require("asyncio-ts");', "sleep"],
  ['const { sleep } = await import("asyncio-ts");', "sleep"],
  ['let aio; aio = await import("asyncio-ts");', "aio.sleep"],
];

const TYPESCRIPT_USES = [
  ['import aio = require("asyncio-ts");', "aio.sleep"],
  ['const { sleep } = require("asyncio-ts") as typeof import("asyncio-ts");', "sleep"],
  ['import { type Queue, run } from "asyncio-ts"; const jobs: Queue = make();', "jobs.get"],
  ['import * as aio from "asyncio-ts"; const jobs: aio.LifoQueue = make();', "jobs.get"],
];

const OTHERS = [
  ['import { sleep } from "other";', "sleep"],
  ['import { sleep } from "asyncio-ts-extras";', "sleep"],
  ['import { run } from "asyncio-ts"; import { sleep } from "./asyncio-ts";', "sleep"],
  ['import { run } from "asyncio-ts";', "sleep"],
  ['import { run as sleep } from "asyncio-ts";', "sleep"],
  ['const require = other, { sleep } = require("asyncio-ts");', "sleep"],
  ['const aio = import("asyncio-ts");', "aio.sleep"],
  ['import type { Queue } from "asyncio-ts"; const jobs: Queue = make();', "jobs.get"],
  ['import { type Queue } from "asyncio-ts"; const jobs: Queue = make();', "jobs.get"],
];

const count = ([header, callee], parser) => lint(`${header} ${callee}(1);`, parser).length;

test("every way to load the library is recognised", () => {
  for (const use of USES) for (const parser of Object.values(PARSERS)) assert.equal(count(use, parser), 1, use[0]);
  for (const use of TYPESCRIPT_USES) assert.equal(count(use), 1, use[0]);
});

test("other modules' names, and imports of types alone, are left alone", () => {
  for (const use of OTHERS) assert.equal(count(use), 0, use[0]);
});

test("a suggestion imports what it needs as the file does", () => {
  const cases = [
    ['import { sleep } from "asyncio-ts";', 'import { createTask, sleep } from "asyncio-ts";'],
    [
      'import { sleep, cancellable } from "asyncio-ts";',
      'import { createTask, sleep, cancellable } from "asyncio-ts";',
    ],
    ['import {\r\n\tsleep,\r\n} from "asyncio-ts";', 'import {\r\n\tcreateTask,\r\n\tsleep,\r\n} from "asyncio-ts";'],
    ['import { createTask as go, sleep } from "asyncio-ts";', undefined, "go"],
    ['import * as aio from "asyncio-ts"; const { sleep } = aio;', undefined, "aio.createTask"],
    [
      'const { sleep, ...rest } = require("asyncio-ts");',
      'const { createTask, sleep, ...rest } = require("asyncio-ts");',
    ],
    [
      'import { sleep } from "asyncio-ts"; function createTask() {}',
      'import { createTask as asyncioCreateTask, sleep } from "asyncio-ts"; function createTask() {}',
      "asyncioCreateTask",
    ],
    [
      'const { sleep } = require("asyncio-ts"), createTask = 1;',
      'const { createTask: asyncioCreateTask, sleep } = require("asyncio-ts"), createTask = 1;',
      "asyncioCreateTask",
    ],
    ...[
      ["import { waitUntilIdle as sleep } from 'asyncio-ts/testing';", "import { createTask } from 'asyncio-ts';"],
      [
        'const { waitUntilIdle: sleep } = require("asyncio-ts/testing");',
        'const { createTask } = require("asyncio-ts");',
      ],
      [
        'const { waitUntilIdle: sleep } = await import("asyncio-ts/testing");',
        'const { createTask } = await import("asyncio-ts");',
      ],
    ].map(([header, added]) => [header, `${added}\n${header}`]),
  ];
  for (const [header, edited = header, name = "createTask"] of cases) {
    const code = `${header} void sleep(1);`;
    assert.deepEqual(repairsOf(code, lint(code)[0]), [`${edited} void ${name}(sleep(1));`]);
  }
});

test("the library's fetch hides the global one only if every use of that is awaited", () => {
  const repaired = (more) => {
    const code = `import { timeout } from "asyncio-ts"; await timeout(1, () => fetch(a)); ${more}`;
    return repairsOf(code, lint(code)[0]);
  };
  assert.deepEqual(repaired("await fetch(b);"), [
    'import { fetch, timeout } from "asyncio-ts"; await timeout(1, () => fetch(a)); await fetch(b);',
  ]);
  assert.deepEqual(repaired("void fetch(b);"), [
    'import { fetch as asyncioFetch, timeout } from "asyncio-ts"; await timeout(1, () => asyncioFetch(a)); void fetch(b);',
  ]);
});
