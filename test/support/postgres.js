import assert from "node:assert/strict";
import { chownSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { needs, scratchFolder, start } from "./programs.js";

/** Debian keeps the server's programs off the PATH, in a folder for each version. */
const DEBIAN = "/usr/lib/postgresql";
const folders = existsSync(DEBIAN) ? readdirSync(DEBIAN).map((version) => join(DEBIAN, version, "bin")) : [];
const program = (name) => folders.map((folder) => join(folder, name)).findLast(existsSync) ?? name;

export const needsPostgres = needs(program("initdb"), program("postgres"));

/** Starts a server of its own on a private Unix socket. Gives pg's options for it, and `stop`. */
export async function startPostgres() {
  const host = scratchFolder();
  const NOBODY = 65534; // PostgreSQL refuses to run as root.
  const options = { cwd: host, env: { LC_ALL: "C" }, ...(process.getuid() === 0 && { uid: NOBODY, gid: NOBODY }) };
  if (options.uid) chownSync(host, NOBODY, NOBODY);
  const data = join(host, "data");
  const made = await start(program("initdb"), ["-D", data, "-U", "test", "-A", "trust", "--no-sync"], options).ended;
  assert.equal(made.code, 0, made.stderr);
  const server = start(program("postgres"), ["-D", data, "-k", host, "-F", "-c", "listen_addresses="], options);
  await server.saw(/ready to accept connections/);
  const stop = () => (server.child.kill("SIGINT"), server.ended);
  return { connection: { host, port: 5432, user: "test", database: "postgres" }, stop };
}
