/** A PostgreSQL of the benchmark's own, with the user "bench". */
import { chmodSync, chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { need } from "./commands.ts";
import { once, Program, succeeds } from "./processes.ts";

export interface Server {
  address: string;
  stop(): Promise<void>;
}

const DEBIAN_POSTGRES = "/usr/lib/postgresql";
const NOBODY = 65534;

const scratchFolder = once(() => {
  const folder = mkdtempSync(join(tmpdir(), "aio-bench-"));
  chmodSync(folder, 0o711);
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
});

/** On a Unix socket, the fastest route, where the client's own costs show most. */
export async function startPostgres(): Promise<Server> {
  const version = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES).at(-1) : undefined;
  const program = (name: string): string => (version ? join(DEBIAN_POSTGRES, version, "bin", name) : name);
  need(succeeds(program("postgres"), "--version"), "PostgreSQL");
  const folder = mkdtempSync(join(scratchFolder(), "pg-"));
  // It refuses to run as root.
  const isRoot = process.getuid?.() === 0;
  if (isRoot) chownSync(folder, NOBODY, NOBODY);
  const asUser = isRoot ? ["setpriv", `--reuid=${NOBODY}`, `--regid=${NOBODY}`, "--clear-groups"] : [];
  const inFolder = ["-c", 'cd "$0" && LC_ALL=C exec "$@" 2>&1', folder, ...asUser];
  const made = succeeds("sh", ...inFolder, program("initdb"), "-D", "data", "-U", "bench", "-A", "trust", "--no-sync");
  need(made, "an initdb that works");
  const server = new Program(["sh", ...inFolder, program("postgres"), "-D", "data", "-k", folder, "-h", "", "-F"]);
  await server.line(/ready to accept connections/);
  const stop = async (): Promise<void> => {
    server.signal("SIGINT");
    await server.line(/is shut down/);
    await server.end();
  };
  return { address: folder, stop };
}
