import assert from "node:assert/strict";
import { once } from "node:events";
import { cpSync, existsSync } from "node:fs";
import { connect, createServer } from "node:net";
import { userInfo } from "node:os";
import { join } from "node:path";
import mysql from "mysql2/promise";
import { ca, needs, scratchFolder, start, tlsFile } from "./programs.js";

/** Debian keeps the server off the PATH of ordinary users. */
const MARIADBD = existsSync("/usr/sbin/mariadbd") ? "/usr/sbin/mariadbd" : "mariadbd";
const SMALL = ["--innodb-log-file-size=4M", "--innodb-buffer-pool-size=16M", "--innodb-flush-log-at-trx-commit=0"];

export const needsMariadb = needs("mariadb-install-db", MARIADBD);

let emptyData;
async function install() {
  const folder = scratchFolder();
  const data = join(folder, "data");
  // A server deletes the temporary tables that it finds as it starts, so no two may share that folder.
  const places = [`--datadir=${data}`, `--tmpdir=${folder}`];
  const flags = [...places, "--auth-root-authentication-method=normal", "--skip-test-db", ...SMALL];
  const made = await start("mariadb-install-db", ["--no-defaults", "--skip-name-resolve", ...flags]).ended;
  assert.equal(made.code, 0, made.stdout + made.stderr);
  return data;
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/**
 * Starts a server of its own for at most `lifetime` seconds. Gives `stop`, and mysql2's options for a user with rights
 * to the database `test` only: `connection` by a Unix socket, `tcp` by loopback and, if asked for, `tls`. `root` has all.
 */
export async function startMariadb({ tls = false, lifetime = 600, flags = [] } = {}) {
  const folder = scratchFolder();
  const [data, socketPath, port] = [join(folder, "data"), join(folder, "mariadb.sock"), await freePort()];
  cpSync(await (emptyData ??= install()), data, { recursive: true });
  const args = [`--datadir=${data}`, `--tmpdir=${folder}`, `--socket=${socketPath}`, `--user=${userInfo().username}`];
  args.push("--bind-address=127.0.0.1", `--port=${port}`, "--skip-name-resolve", "--max-connections=500");
  if (tls) args.push(`--ssl-cert=${tlsFile("localhost.pem")}`, `--ssl-key=${tlsFile("localhost.key")}`);
  const server = start(MARIADBD, ["--no-defaults", ...args, ...SMALL, ...flags], { timeout: lifetime * 1000 });
  await server.saw(/ready for connections/);
  const admin = await mysql.createConnection({ socketPath, user: "root", multipleStatements: true });
  await admin.query("CREATE DATABASE test; CREATE USER test IDENTIFIED BY 'secret'; GRANT ALL ON test.* TO test");
  await admin.end();
  const account = { user: "test", password: "secret", database: "test" };
  return {
    connection: { socketPath, ...account },
    tcp: { host: "127.0.0.1", port, ...account },
    ...(tls && { tls: { host: "localhost", port, ssl: { ca }, ...account } }),
    root: { socketPath, user: "root", database: "test" },
    stop: () => (server.child.kill("SIGKILL"), server.ended),
  };
}

/**
 * A load balancer on loopback before `server`. Gives mysql2's options as `connection`, the numbers of connections
 * `accepted`, `open` and `mostOpen`, and `stop`. Set `route` to a function that gives a plan for each new connection:
 *
 * - `to`: another server, which gets it;
 * - `delay`: milliseconds before it is passed on;
 * - `drop`: "close" or "hang", in place of passing it on;
 * - `onKill`: a function that is called when the client sends a `KILL` (not over TLS). It gives, or promises, what
 *   becomes of that: nothing to pass it on, "close", "hang", or "mute" to pass it on and withhold the answer.
 *   A `KILL` that is passed on late arrives even if the client has gone.
 */
export async function startMariadbProxy(server) {
  const sockets = new Set();
  const track = (socket) => {
    sockets.add(socket);
    return socket.on("error", () => {}).on("close", () => sockets.delete(socket));
  };
  async function relay(client, { to = server, delay, drop, onKill }) {
    if (drop !== undefined) return drop === "close" ? client.destroy() : client.resume();
    if (delay !== undefined) await new Promise((resolve) => setTimeout(resolve, delay));
    if (client.destroyed) return;
    const upstream = track(connect({ host: to.tcp.host, port: to.tcp.port, noDelay: true }));
    let [passed, fate] = [Promise.resolve(), undefined];
    const pass = async (data) => {
      if (onKill !== undefined && data.includes("KILL ")) fate = await onKill();
      if (fate === "close") client.destroy();
      else if (fate !== "hang") upstream.write(data);
    };
    client.on("data", (data) => (passed = passed.then(() => pass(data))));
    client.on("close", () => passed.then(() => upstream.destroySoon()));
    upstream.on("data", (data) => fate === "mute" || client.write(data)).on("close", () => client.destroySoon());
  }
  const listener = createServer({ noDelay: true }, (client) => {
    proxy.accepted++;
    proxy.mostOpen = Math.max(proxy.mostOpen, ++proxy.open);
    track(client).on("close", () => proxy.open--);
    void relay(client, proxy.route?.() ?? {});
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  const stop = () => (sockets.forEach((socket) => socket.destroy()), once(listener.close(), "close"));
  const connection = { ...server.tcp, port: listener.address().port };
  const proxy = { connection, route: undefined, accepted: 0, open: 0, mostOpen: 0, stop, [Symbol.asyncDispose]: stop };
  return proxy;
}
