/** The figures that appear a second time: in the README, and client by client. */
import type { Case, Figure } from "../case.ts";
import { casesNamed } from "../cases.ts";
import { nameOf } from "../figures.ts";

export interface Row {
  subject: Case;
  figure: Figure;
  label: string;
  peerLabel: string;
}

export function rowOf(subject: Case, figure: Figure): Row {
  return { subject, figure, label: figure.row![1], peerLabel: figure.row![2] ?? "" };
}

function find(id: string, name: string, labels?: Pick<Row, "label" | "peerLabel">): Row {
  const subject = casesNamed([id])[0]!;
  const figure = subject.figures.find((each) => nameOf(each) === name && each.row !== undefined);
  if (figure === undefined) throw new Error(`${id} publishes no figure "${name}"`);
  return { ...rowOf(subject, figure), ...labels };
}

function headline(id: string, name: string, label: string, peerLabel: string): Row {
  return find(id, name, { label, peerLabel });
}

export const HEADLINES: Row[] = [
  headline("http-fastify", "serveHttp against listen", "Fastify under `serveHttp`", "its own `listen()`"),
  headline("http-express", "serveHttp against listen", "Express under `serveHttp`", "its own `listen()`"),
  headline("http-fetch", "serveFetch against listen", "Hono under `serveFetch`", "its own Node server"),
  headline("http-fetch", "serveFetch against Bun", "Hono under `serveFetch`", "`Bun.serve`"),
  headline("echo", "streams against for await", "Echo server, streams", "`node:net`"),
  headline("kv", "ours against node:net", "Key-value server", "the same on `node:net`"),
  headline("switch", "generators against Effect", "Task switch, generators", "Effect"),
  headline("switch", "ours against Effect", "Task switch, async functions", "Effect"),
  headline("cancel", "ours against Effect", "Sleep and cancel, async functions", "Effect"),
];

export const BY_CLIENT: Row[] = [
  find("echo", "streams against for await"),
  find("echo", "streams against uvloop streams"),
  find("echo", "protocols against callbacks"),
  find("kv", "ours against node:net"),
];
