// Seeded conversations: requests of random shapes, pipelined and cut at random, that end in a random way.
import { setImmediate, setTimeout as delay } from "node:timers/promises";
import { pattern } from "../support/net.js";
import { digest, head, sameAsListen } from "./compare.js";

const SEEDS = Number(process.env.HTTP_SEEDS ?? 12);
const CONNECTIONS = 4;

function randomSource(seed) {
  let state = Math.imul(seed, 0x9e3779b1);
  const below = (limit) => ((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) >>> 8) % limit;
  const pick = (items) => items[below(items.length)];
  const size = () => below(pick([1, 10, 300, 300, 20_000, 150_000]));
  return { below, pick, size, bytes: () => pattern(size(), below(1000)).toString("latin1") };
}

/** Ways to answer. None depends on how the body was cut. */
const STYLES = {
  whole: (response, bytes) => response.end(bytes),
  text: (response, bytes) => response.end(bytes.toString("latin1")),
  empty: (response) => response.writeHead(204).end(),
  async pieces(response, bytes) {
    for (let at = 0; at < bytes.length; at += 9001) {
      response.write(bytes.subarray(at, at + 9001));
      await setImmediate();
    }
    response.addTrailers({ Size: bytes.length });
    response.end();
  },
  corked(response, bytes) {
    response.setHeader("Content-Length", 3 * bytes.length).cork();
    response.write(bytes.toString("hex"));
    response.write(bytes.toString("latin1"), "latin1");
    response.end();
  },
  late: (response, bytes) => delay(1).then(() => response.end(bytes)),
};

function application(request, response) {
  const [, style, size] = request.url.split("/");
  const chunks = [];
  request.on("data", (chunk) => {
    if (chunks.push(chunk) % 3 === 0) setImmediate(request.pause()).then(() => request.resume());
  });
  request.on("end", () => {
    response.setHeader("Seen", `${request.rawHeaders} ${request.rawTrailers} ${digest(Buffer.concat(chunks))}`);
    STYLES[style](response, pattern(Number(size)));
  });
}

function randomRequest({ below, pick, size, bytes }, ...headers) {
  const target = `/${pick(Object.keys(STYLES))}/${size()}`;
  for (let i = below(4); i > 0; i--) headers.push(`X-${below(3)}: ${pick(["", "a b", "\xe9\xff", "x".repeat(900)])}`);
  const body = bytes();
  const chunk = (data) => (data === "" ? "" : `${data.length.toString(16)}\r\n${data}\r\n`);
  const last = pick(["0\r\n\r\n", "0\r\nSum: 1\r\n\r\n"]);
  return pick([
    () => head(`GET ${target}`, ...headers),
    () => head(`HEAD ${target}`, ...headers),
    () => head(`POST ${target}`, `Content-Length: ${body.length}`, ...headers) + body,
    () => head(`POST ${target}`, "Transfer-Encoding: chunked", ...headers) + chunk(body) + chunk(bytes()) + last,
  ])();
}

async function sendInPieces({ below, pick }, client, text) {
  for (let at = 0; at < text.length;) {
    await client.send(text.slice(at, (at += 1 + below(pick([2, 40, 2000, 100_000])))));
    if (below(2)) await setImmediate();
  }
}

const ENDINGS = [
  ({ client }) => client.socket.end(),
  ({ random, send }) => send(randomRequest(random, "Connection: close")),
  ({ send }) => send(head("GET /pieces/20000 HTTP/1.0")),
  ({ random, send }) => send(`${head("GET /whole/1").slice(0, random.below(30))}\0`),
  async ({ random, send, client }) => {
    await send(`${head("POST /whole/1", "Content-Length: 30")}${"x".repeat(30)}`.slice(0, random.below(80)));
    client.socket.end();
  },
  async ({ random, send, client }) => {
    await send(head("GET /", "Connection: Upgrade", "Upgrade: echo") + random.bytes());
    client.socket.end();
  },
];

async function converse(random, client, { saw }, connection) {
  const send = (text) => sendInPieces(random, client, text);
  for (let sent = 0, bursts = 1 + random.below(3); bursts > 0; bursts--) {
    const requests = Array.from({ length: 1 + random.below(4) }, () => randomRequest(random));
    // Only at the front: behind another response, Node may put its "100 Continue" after the head that should follow it.
    if (random.below(3) === 0) requests.unshift(randomRequest(random, "Expect: 100-continue"));
    await send(requests.join(""));
    await saw(`res${(sent += requests.length) - 1} close`, connection);
  }
  await random.pick(ENDINGS)({ random, send, client });
  await client.ended();
}

const conversations = (seed) => async (stage) => {
  const server = await stage.serve(application, { keepAliveTimeout: 60_000 });
  server.on("upgrade", (_request, socket, rest) => (socket.write(rest), socket.pipe(socket)));
  const clients = [];
  while (clients.length < CONNECTIONS) clients.push(await stage.dial());
  await Promise.all(clients.map((client, i) => converse(randomSource(seed * CONNECTIONS + i), client, stage, i)));
};

const seeds = Array.from({ length: SEEDS }, (_, i) => i + 1);
sameAsListen(
  Object.fromEntries(seeds.map((seed) => [`seed ${seed}`, { play: conversations(seed), ignore: ["interleaved"] }])),
);
