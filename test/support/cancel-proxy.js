// A loopback proxy before PostgreSQL that passes sessions through, and can mishandle cancel requests.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { detached } from "asyncio-ts";

const CANCEL_REQUEST = 80877102;

const addressOf = ({ host, port }) => (host.startsWith("/") ? { path: `${host}/.s.PGSQL.${port}` } : { host, port });

/**
 * Starts a proxy before the server that `target` (pg's options, TCP or Unix) names. It cannot see into TLS.
 * `proxy.fault` may be changed at any time, and says what becomes of each cancel request:
 *
 * - `"pass"`: it is delivered, and its connection closes when the server's does.
 * - `"delay"`: the same, after `proxy.delay` milliseconds.
 * - `"late"`: its connection closes at once, and it is delivered after `proxy.delay` milliseconds.
 * - `"drop"`: its connection closes at once, and it is never delivered.
 * - `"hang"`: its connection stays open, and it is never delivered.
 * - `"misroute"`: it is delivered to the server that `elsewhere` names.
 *
 * `fault` and `delay` may be functions, which are asked for each request. `proxy.connection` has pg's options.
 * `proxy.sessions` and `proxy.cancels` count connections as `{ total, open, mostOpen }`.
 * `proxy.delivered()` waits until no request is held back.
 */
export async function startCancelProxy(target, { fault = "pass", delay = 50, elsewhere } = {}) {
  const sockets = new Set();
  const timers = new Set();
  const deliveries = new Set();
  const counter = () => ({ total: 0, open: 0, mostOpen: 0 });
  const ask = (setting) => (typeof setting === "function" ? setting() : setting);

  function own(socket) {
    sockets.add(socket);
    return socket.on("error", () => {}).on("close", () => sockets.delete(socket));
  }

  function count(counts, client) {
    counts.total++;
    counts.mostOpen = Math.max(counts.mostOpen, ++counts.open);
    let open = true;
    const close = () => void (open && ((open = false), counts.open--));
    client.on("close", close);
    return close;
  }

  function passSession(client, first) {
    count(proxy.sessions, client);
    const server = own(connect({ ...addressOf(target), noDelay: true }));
    server.write(first);
    client.pipe(server).pipe(client);
    client.on("close", () => server.end().resume());
    server.on("close", () => client.end().resume());
  }

  /** Resolves when the server has closed the request's connection. */
  function deliver(request, to, milliseconds) {
    const delivery = new Promise((resolve) => {
      const send = () => {
        timers.delete(timer);
        const server = own(connect(addressOf(to)));
        server.on("close", resolve).resume().write(request);
      };
      const timer = setTimeout(send, milliseconds);
      timers.add(timer);
    }).then(() => deliveries.delete(delivery));
    deliveries.add(delivery);
    return delivery;
  }

  function handleCancel(client, request) {
    const uncount = count(proxy.cancels, client);
    const close = () => (uncount(), client.destroy());
    const chosen = ask(proxy.fault);
    client.resume();
    if (chosen === "pass") deliver(request, target, 0).then(close);
    else if (chosen === "delay") deliver(request, target, ask(proxy.delay)).then(close);
    else if (chosen === "late") (deliver(request, target, ask(proxy.delay)), close());
    else if (chosen === "misroute") deliver(request, elsewhere, 0).then(close);
    else if (chosen === "drop") close();
    else if (chosen === "hang") client.on("end", close);
    else throw new Error(`there is no fault named ${chosen}`);
  }

  // A client may end its side as it sends a request, and still wait for the close.
  const listener = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    let first = Buffer.alloc(0);
    const giveUp = () => client.destroy();
    own(client).on("end", giveUp);
    client.on("data", function read(chunk) {
      first = Buffer.concat([first, chunk]);
      if (first.length < 8) return;
      const isCancel = first.readInt32BE(4) === CANCEL_REQUEST;
      if (isCancel && first.length < first.readInt32BE(0)) return;
      client.off("data", read).off("end", giveUp);
      (isCancel ? handleCancel : passSession)(client, first);
    });
  });
  await detached(() => once(listener.listen(0, "127.0.0.1"), "listening"));

  const proxy = {
    connection: { ...target, host: "127.0.0.1", port: listener.address().port },
    fault,
    delay,
    sessions: counter(),
    cancels: counter(),
    async delivered() {
      while (deliveries.size > 0) await Promise.all(deliveries);
    },
    async stop() {
      for (const timer of timers) clearTimeout(timer);
      for (const socket of sockets) socket.destroy();
      await once(listener.close(), "close");
    },
  };
  return proxy;
}
