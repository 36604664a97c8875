import { readFileSync } from "node:fs";

export function credentials(): { key: Buffer; cert: Buffer } {
  return {
    key: readFileSync("test/fixtures/tls/localhost.key"),
    cert: readFileSync("test/fixtures/tls/localhost.pem"),
  };
}
