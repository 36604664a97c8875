import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import * as aio from "asyncio-ts";
import * as inspect from "asyncio-ts/inspect";
import { LOOPBACK } from "../support/net.js";

const pythonNames = readFileSync(new URL("python-names.txt", import.meta.url), "utf8")
  .trim()
  .split("\n");
const page = readFileSync(new URL("../../docs/from-python.md", import.meta.url), "utf8");
const fold = (name) => name.replaceAll("_", "").toLowerCase();

/** The Python names in the first cell of a row that has something in its second. */
const explained = new Set(
  [...page.matchAll(/^\| (.+?) +\| +\S.*\|$/gm)].flatMap(([, cell]) =>
    [...cell.matchAll(/`([\w.]+)[^`]*`/g)].map((match) => match[1]),
  ),
);

function membersOf(object) {
  return object === null ? [] : [...Object.getOwnPropertyNames(object), ...membersOf(Object.getPrototypeOf(object))];
}

/** A live object for each of Python's classes. */
function specimens() {
  return aio.run(async () => {
    const loop = aio.getRunningLoop();
    const Server = await aio.startServer(() => {}, LOOPBACK);
    const { reader, writer } = await aio.openConnection(Server.addresses[0]);
    const made = ["Runner", "Future", "Lock", "Event", "Condition", "Semaphore", "Queue"].map((name) => [
      name,
      new aio[name](),
    ]);
    return {
      ...Object.fromEntries(made),
      AbstractEventLoop: loop,
      Handle: loop.callSoon(() => {}),
      TimerHandle: loop.callLater(0, () => {}),
      Task: aio.currentTask(),
      TaskGroup: await aio.taskGroup((group) => group),
      Timeout: await aio.timeout(1, (control) => control),
      Barrier: new aio.Barrier(1),
      Server,
      StreamReader: reader,
      StreamWriter: writer,
      Transport: writer.transport,
      DatagramTransport: (await loop.createDatagramEndpoint(() => ({}), { localAddress: LOOPBACK })).transport,
      SubprocessTransport: (await loop.subprocessExec(() => ({}), "true")).transport,
      Process: await aio.createSubprocessExec("true"),
    };
  });
}

test("every public name of CPython 3.13's asyncio has a counterpart, or a row that says why not", async () => {
  const objects = await specimens();
  const unaccounted = pythonNames.filter((name) => {
    const [owner, member] = name.split(".");
    if (member === undefined) {
      const isClass = /^[A-Z]/.test(name);
      return (
        !explained.has(name) &&
        !Object.keys({ ...aio, ...inspect }).some((ours) => (isClass ? ours === name : fold(ours) === fold(name)))
      );
    }
    const written = owner === "AbstractEventLoop" ? `loop.${member}` : name;
    return !explained.has(written) && !membersOf(objects[owner]).some((ours) => fold(ours) === fold(member));
  });
  assert.deepEqual([pythonNames.length > 250, unaccounted], [true, []]);
});
