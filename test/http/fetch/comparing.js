// Has one application served by serveFetch and by @hono/node-server, and sends both the same bytes.
//
// These differences are deliberate. `conversation` hides the first two, and the other files test the rest.
// - Bytes and streams get no default Content-Type.
// - A body is framed by a length wherever that is known, and errors of the server's own have an empty one.
// - Pipelined requests run one at a time, and those before bad bytes are answered before the 400.
// - HTTP/1.0 without Host is served.
// - A TimeoutError that the handler throws is 500, not 504.
// - A URL with a user in it is 400, where Hono's server calls the handler with a Request that throws.
// - No header is dropped past a count.
// - The real length replaces a wrong Content-Length of a fixed body.
import { createHash } from "node:crypto";
import { once } from "node:events";
import { setImmediate } from "node:timers/promises";
import { createAdaptorServer } from "@hono/node-server";
import { LOOPBACK } from "../../support/net.js";
import { chunk, get, message, streamOf, withClients } from "./serving.js";

const FRAMING = ["date", "content-length", "transfer-encoding", "keep-alive"];
const HONOS_DEFAULT_TYPE = "text/plain; charset=UTF-8";
const brief = (text) => (text.length < 200 ? text : createHash("sha1").update(text).digest("hex"));

const STYLES = {
  text: (bytes) => new Response(bytes.toString("latin1")),
  bytes: (bytes) => new Response(bytes, { status: 201 }),
  json: (bytes) => Response.json({ size: bytes.length }, { headers: { "X-Kind": "json" } }),
  blob: (bytes) => new Response(new Blob([bytes], { type: "image/png" })),
  stream: (bytes) => new Response(streamOf(bytes.subarray(0, 3), bytes.subarray(3), "end")),
  late: (bytes) => setImmediate(new Response(bytes, { status: 404 })),
  cookies: () => new Response("", { headers: ["a=1", "b=2"].map((value) => ["set-cookie", value]) }),
  empty: () => new Response(null, { status: 204 }),
  unchanged: () => new Response(null, { status: 304, headers: { etag: '"1"' } }),
  moved: () => Response.redirect("http://test/elsewhere", 307),
  closing: () => new Response("bye", { headers: { connection: "close" } }),
};

/** Notes each request that reaches it whole, and answers in the style that the path names. */
export function application(seen) {
  return async (request) => {
    const { method, url, headers } = request;
    const body = Buffer.from(await request.arrayBuffer());
    seen.push({ method, url, headers: brief(JSON.stringify([...headers])), body: brief(body.toString("latin1")) });
    return (STYLES[new URL(url).pathname.split("/")[1]] ?? STYLES.text)(body);
  };
}

export async function underHono(handler, body) {
  const server = createAdaptorServer({ fetch: handler, overrideGlobalObjects: false });
  server.keepAliveTimeout = 3_600_000;
  await once(server.listen(LOOPBACK), "listening");
  try {
    return await withClients(server.address(), body);
  } finally {
    await once(server.close(), "close");
  }
}

function meaningOf({ status, headers, body }) {
  const isMeant = ([name, value]) => !FRAMING.includes(name) && value !== HONOS_DEFAULT_TYPE;
  return { status, headers: Object.fromEntries(Object.entries(headers).filter(isMeant)), body: brief(body) };
}

/**
 * Sends `requests`, each a list of pieces, and each once the one before has been answered. One more request shows
 * whether the connection is still open.
 */
export async function conversation({ dial }, seen, requests) {
  const client = dial();
  await once(client.socket, "connect");
  for (const [index, pieces] of [...requests, [get("/last", "Connection: close")]].entries()) {
    if (pieces.join("").startsWith("HEAD ")) client.toHead.add(index);
    for (const [at, piece] of pieces.entries()) {
      if (at > 0) await setImmediate().then(setImmediate);
      if (client.socket.writable) client.send(piece);
    }
    await client.answered(index + 1);
    if (client.socket.closed) break;
  }
  await client.closed();
  const continues = client.text.split("HTTP/1.1 100 Continue\r\n\r\n").length - 1;
  return { responses: client.responses.map(meaningOf), continues, rest: client.rest, seen: seen.splice(0) };
}

const to = (line, headers = [], body = "") => message(`${line} HTTP/1.1`, ["Host: t", ...headers], body);
const CHUNKED = "Transfer-Encoding: chunked";

export const GOOD = {
  "a query": to("GET /json?a=%20&b"),
  "a body": to("POST /bytes", ["Content-Length: 3"], "a\r\xff"),
  "chunks, extensions and trailers": to("PUT /stream", [CHUNKED], "2;x=y\r\nab\r\n1\r\nc\r\n0\r\nT: v\r\n\r\n"),
  "repeated, empty and padded headers": to("GET /", ["A: 1", "a:\t2 ", "B:", "Cookie: c", "Cookie: \xe9"]),
  "100-continue": to("POST /", ["Expect: 100-continue", "Content-Length: 1"], "a"),
  HEAD: to("HEAD /json"),
  "an empty line first": `\r\n${to("GET /empty")}`,
  "an absolute URL": to("GET http://other:81/moved"),
  "HTTP/1.0": message("GET / HTTP/1.0", ["Host: t"]),
  "Connection: close": to("GET /late", ["Connection: close"]),
};

export const BAD = {
  "an unknown method": to("FETCH /"),
  "a bad version": message("GET / HTTP/1.2", ["Host: t"]),
  "a bare line feed": "GET / HTTP/1.1\r\nHost: t\nA: b\r\n\r\n",
  "a space before a colon": to("GET /", ["A : b"]),
  "a folded header": to("GET /", ["A: b", " c"]),
  "two lengths": to("POST /", ["Content-Length: 1", "Content-Length: 2"], "ab"),
  "a length and chunks": to("POST /", ["Content-Length: 5", CHUNKED], chunk("")),
  "a bad chunk": to("POST /", [CHUNKED], "1\r\nab\r\n0\r\n\r\n"),
  "no Host": message("GET / HTTP/1.1"),
  "an unknown expectation": to("POST /", ["Expect: more", "Content-Length: 1"], "a"),
};

const TARGETS = ["*", "//other/a", "/a/../b", "/a/%2E./b", "/a\\b", "/a?\\", "/a#b", "/%", "/\xe9", "/a\tb", '/"<{|}>'];
const HOSTS = ["", "T", "t:80", "t:8080", "t:99999", "[::1]:81", "a@t", "t/a", "t?", "t t", "t:", "\xe9"];

export const UNUSUAL = {
  ...Object.fromEntries(TARGETS.map((target) => [`the target ${target}`, to(`OPTIONS ${target}`)])),
  ...Object.fromEntries(HOSTS.map((host) => [`the host ${host}`, message("GET / HTTP/1.1", [`Host: ${host}`])])),
  ...Object.fromEntries(["TRACE", "PURGE", "M-SEARCH", "get"].map((method) => [method, to(`${method} /`)])),
  "two hosts": to("GET /", ["Host: other"]),
  "a URL of another scheme": to("GET ftp://t/"),
  CONNECT: to("CONNECT t:80"),
  "HTTP/2.0": message("GET / HTTP/2.0", ["Host: t"]),
  "HTTP/2's preface": "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
  "a TLS handshake": "\x16\x03\x01\x02\x00\x01\x00",
  "a null byte": to("GET /", ["A: b\0"]),
  "a signed length": to("POST /", ["Content-Length: +1"], "a"),
  "a huge length": to("POST /", [`Content-Length: ${"9".repeat(30)}`]),
  "an unknown coding": to("POST /", ["Transfer-Encoding: gzip"], "a"),
  "a coding before the chunks": to("POST /", ["Transfer-Encoding: gzip, chunked"], chunk("a") + chunk("")),
  "a huge chunk": to("POST /", [CHUNKED], `${"f".repeat(20)}\r\n`),
  "many headers": to(
    "GET /",
    Array.from({ length: 100 }, (_, i) => `H${i}: ${i}`),
  ),
  "a head that just fits": to("GET /", [`A: ${"a".repeat(16_300)}`]),
  "a long header": to("GET /", [`A: ${"a".repeat(16_400)}`]),
  "a long target": to(`GET /${"a".repeat(16_400)}`),
  "long trailers": to("POST /", [CHUNKED], `0\r\nT: ${"a".repeat(16_400)}\r\n\r\n`),
  "a long chunk extension": to("POST /", [CHUNKED], `1;${"a".repeat(16_400)}\r\na\r\n0\r\n\r\n`),
};

function randomRequest({ below, pick, some }) {
  const text = (most) => Buffer.from(some(most, () => below(256))).toString("latin1");
  const bytes = () => text(40).repeat(pick([0, 1, 1, 20, 4000]));
  const method = pick(["GET", "GET", "HEAD", "POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]);
  const headers = some(pick([3, 3, 50]), () => {
    const name = pick(["Accept", "accept", "Cookie", "X-A", "Authorization", "Set-Cookie", "__proto__"]);
    return `${name}:${pick(["", " ", "\t "])}${text(12).replace(/[^\x20-\x7e\x80-\xff]/g, "")}`;
  });
  let body = "";
  if (below(3) === 0) headers.push(`Content-Length: ${(body = bytes()).length}`);
  else if (below(2) === 0) {
    headers.push(CHUNKED);
    body = [...some(3, bytes).filter(Boolean), ""].map(chunk).join("");
  }
  if (below(8) === 0) headers.push(pick(["Expect: 100-continue", "Connection: close", "Connection: keep-alive"]));
  const path = some(2, () => pick(["/a", "/", "/%41", "/é", "?q=1", "/;b"].map(encodeURI))).join("");
  return to(`${method} /${pick(Object.keys(STYLES))}${path}`, headers, body);
}

/** It changes one byte of a head that has no body, and leaves its end, so that some answer must come. */
function damagedRequest({ below, pick }) {
  const text = to(`${pick(["GET", "DELETE"])} /json/a?b=c`, ["Accept: */*", "Cookie: a=b"]);
  const at = below(text.length - 5);
  const byte = pick(["", " ", "\t", "\r", "\n", "\0", ":", "%", "\\", "#", "\x7f", "\xff"]);
  return text.slice(0, at) + byte + text.slice(at + below(2));
}

/** Some good requests, and perhaps a damaged one, each cut at random. */
export function randomConversation(random) {
  const requests = [randomRequest(random), ...random.some(3, () => randomRequest(random))];
  if (random.below(2) === 0) requests.push(damagedRequest(random));
  return requests.map((text) => {
    const at = random.below(text.length);
    return [text.slice(0, at), text.slice(at)].filter(Boolean);
  });
}

/** Calls `body` with the means to have a conversation with each server. */
export function againstHono(serve, body) {
  const [ours, theirs] = [[], []];
  return underHono(application(theirs), (hono) =>
    serve(application(ours), {}, (tools) =>
      body({
        ofHono: (requests) => conversation(hono, theirs, requests),
        ofOurs: (requests) => conversation(tools, ours, requests),
      }),
    ),
  );
}
