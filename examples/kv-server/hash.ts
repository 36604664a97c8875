import { pbkdf2Sync } from "node:crypto";

/** Slow on purpose, as a password hash is, so the server runs it on a thread. */
export function slowHash(secret: Uint8Array, salt: Uint8Array): string {
  return pbkdf2Sync(secret, salt, 100_000, 32, "sha256").toString("hex");
}
