import assert from "node:assert/strict";
import { once } from "node:events";
import { chownSync, existsSync, readdirSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { ca, identity, needs, scratchFolder, start } from "./programs.js";

/** Debian keeps the servers' programs off the PATH, PostgreSQL's in a folder for each version. */
const DEBIAN = "/usr/lib/postgresql";
const folders = existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => join(DEBIAN, version, "bin")) : [];
const program = (name) => ["/usr/sbin", ...folders].map((folder) => join(folder, name)).findLast(existsSync) ?? name;

export const needsPostgres = needs(program("initdb"), program("postgres"));
export const needsPgbouncer = needs(program("initdb"), program("postgres"), program("pgbouncer"));

const NOBODY = 65534; // Neither server runs as root.
const owner = process.getuid() === 0 ? { uid: NOBODY, gid: NOBODY } : undefined;

/** A folder with these files, and the options that run a server in it for at most `lifetime` seconds. */
function serverFolder(files, lifetime) {
  const folder = scratchFolder();
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content, { mode: 0o600 });
  if (owner) for (const name of [".", ...Object.keys(files)]) chownSync(join(folder, name), NOBODY, NOBODY);
  return { folder, options: { cwd: folder, env: { LC_ALL: "C" }, timeout: lifetime * 1000, ...owner } };
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

/**
 * Starts a server of its own on a private Unix socket. Gives pg's options for it as `connection`, and `stop`.
 * With `tcp` it also listens on loopback, and gives those options as `tcp`. `tls` adds `tls` to both.
 */
export async function startPostgres({ tls = false, tcp = tls, lifetime = 600 } = {}) {
  const { folder: host, options } = serverFolder(tls ? identity("localhost") : {}, lifetime);
  const data = join(host, "data");
  const made = await start(program("initdb"), ["-D", data, "-U", "test", "-A", "trust", "--no-sync"], options).ended;
  assert.equal(made.code, 0, made.stderr);
  const port = tcp ? await freePort() : 5432;
  const settings = [`listen_addresses=${tcp ? "127.0.0.1" : ""}`, `port=${port}`];
  if (tls) settings.push("ssl=on", `ssl_cert_file=${join(host, "cert")}`, `ssl_key_file=${join(host, "key")}`);
  const flags = settings.flatMap((setting) => ["-c", setting]);
  const server = start(program("postgres"), ["-D", data, "-k", host, "-F", ...flags], options);
  await server.saw(/ready to accept connections/);
  const connection = { host, port, user: "test", database: "postgres" };
  return {
    connection,
    ...(tcp && { tcp: { ...connection, host: "127.0.0.1" } }),
    ...(tls && { tls: { ...connection, host: "localhost", ssl: { ca } } }),
    stop: () => (server.child.kill("SIGINT"), server.ended),
  };
}

/** Starts pgbouncer on loopback, in transaction mode, before `server`. Gives pg's options as `connection`, and `stop`. */
export async function startPgbouncer(server, { poolSize = 20, lifetime = 600 } = {}) {
  const port = await freePort();
  const { host, port: serverPort, user, database } = server.connection;
  const settings = [
    "[databases]",
    `${database} = host=${host} port=${serverPort} user=${user}`,
    "[pgbouncer]",
    "listen_addr = 127.0.0.1",
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    "pool_mode = transaction",
    `default_pool_size = ${poolSize}`,
    "log_connections = 0",
    "log_disconnections = 0",
  ];
  const { options } = serverFolder({ "pgbouncer.ini": `${settings.join("\n")}\n` }, lifetime);
  const bouncer = start(program("pgbouncer"), ["pgbouncer.ini"], options);
  await bouncer.saw(/process up/);
  return {
    connection: { host: "127.0.0.1", port, user, database },
    stop: () => (bouncer.child.kill("SIGTERM"), bouncer.ended),
  };
}
