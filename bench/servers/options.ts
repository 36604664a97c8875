import { credentials } from "./credentials.ts";

export const [style, variant] = process.argv.slice(2);
export const address = { host: "127.0.0.1", port: 0, backlog: 4096 };
export const tls = variant === "tls" ? credentials() : undefined;
