import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { register } from "tsx/esm/api";
import { needs } from "../support/programs.js";

register();
const { ownClient } = await import("../../bench/clients/own.ts");

const options = process.platform === "linux" ? needs("cc") : { skip: "it needs epoll" };
const response = (status, body) => `HTTP/1.1 ${status}\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

/** Loads a server that gives `right` twice, and from then on does `then`. */
async function load(t, right, then, http = false) {
  let count = 0;
  const server = createServer((socket) =>
    socket.on("error", () => {}).on("data", () => (++count <= 2 ? socket.write(right) : then(socket))),
  );
  t.after(() => server.close());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const client = ownClient({ connections: 4, unpinned: true }, { exchanges: [["ping", "pong"]], http });
  const { requests } = await client.drive(server.address().port, 0.01);
  return { counted: requests, served: count };
}

test("our load generator counts the requests that the server answered", options, async (t) => {
  for (const reply of ["pong", response("200 OK", "pong")]) {
    const { counted, served } = await load(t, reply, (socket) => socket.write(reply), reply !== "pong");
    assert.equal(counted, served);
  }
});

test(
  "our load generator fails at a wrong reply, a long one, a bad status and a closed connection",
  options,
  async (t) => {
    await assert.rejects(
      load(t, "pong", (socket) => socket.write("pang")),
      /a reply is wrong/,
    );
    await assert.rejects(
      load(t, "pong", (socket) => socket.write("pong!")),
      /a reply is too long/,
    );
    await assert.rejects(
      load(t, "pong", (socket) => socket.end()),
      /the server closed a connection/,
    );
    const fail = (socket) => socket.write(response("500 Oops", "pong"));
    await assert.rejects(load(t, response("200 OK", "pong"), fail, true), /the status is not 200/);
  },
);
