// The clients of the HTTP scenarios, in a process of their own: they have their own descriptors, and go on sending
// while the server is busy. usage: http-clients.js crowd|load PORT COUNT
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";

const [mode, port, count] = [process.argv[2], ...process.argv.slice(3).map(Number)];
const now = () => Number(process.hrtime.bigint());

/** Gives the body of each whole response, until the connection ends. */
async function* bodies(socket) {
  let text = "";
  try {
    for await (const chunk of socket.setEncoding("latin1")) {
      text += chunk;
      for (let start; (start = text.indexOf("\r\n\r\n") + 4) >= 4;) {
        const end = start + Number(/content-length: (\d+)/i.exec(text.slice(0, start))[1]);
        if (text.length < end) break;
        yield text.slice(start, end);
        text = text.slice(end);
      }
    }
  } catch (error) {
    if (!/^(ECONNRESET|EPIPE)$/.test(error.code)) throw error;
  }
}

async function dial() {
  const socket = connect({ host: "127.0.0.1", port, noDelay: true });
  await once(socket, "connect");
  socket.on("error", () => {});
  const send = (path, sent) => socket.write(`GET ${path} HTTP/1.1\r\nHost: soak\r\n\r\n`, sent);
  return { socket, send, answers: bodies(socket) };
}

async function crowd() {
  const clients = [];
  while (clients.length < count)
    clients.push(...(await Promise.all(Array.from({ length: Math.min(250, count - clients.length) }, dial))));
  for (let round = 0; round < 3; round++) {
    const ask = async ({ send, answers }, id) => {
      send(`/${round}/${id}`);
      assert.equal((await answers.next()).value, `/${round}/${id}`);
    };
    await Promise.all(clients.map(ask));
  }
  for (const [id, { socket }] of clients.entries()) socket[id % 2 ? "end" : "resetAndDestroy"]();
}

/** Asks until the server is gone. Prints each request that got no whole answer, and when its last byte was sent. */
async function load() {
  const HABITS = [
    { habit: "keep-alive", depth: 1, turns: Infinity },
    { habit: "keep-alive", depth: 1, turns: Infinity },
    { habit: "pipelined", depth: 3, turns: Infinity },
    { habit: "new connection", depth: 1, turns: 1 },
  ];
  const unanswered = new Map();
  let lastId = 0;
  async function visit({ socket, send, answers }, { habit, depth, turns }) {
    for (let turn = 0; turn < turns; turn++) {
      const requests = Array.from({ length: depth }, () => ({ id: ++lastId, habit }));
      for (const request of requests) {
        unanswered.set(request.id, request);
        send(`/${request.id}`, (error) => (request.sentAt = error ? undefined : now()));
      }
      for (const { id } of requests) {
        const { value, done } = await answers.next();
        if (done) return;
        assert.equal(Number(value), id);
        unanswered.delete(id);
      }
    }
    socket.destroy();
  }
  async function client(_, index) {
    for (let connection; (connection = await dial().catch(() => {}));)
      await visit(connection, HABITS[index % HABITS.length]);
  }
  await Promise.all(Array.from({ length: count }, client));
  console.log(JSON.stringify([...unanswered.values()]));
}

await { crowd, load }[mode]();
