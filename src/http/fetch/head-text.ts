/** A response's head as it goes over HTTP/1. */
import { plainHead, reasonOf, type ResponseHead } from "./response-head.ts";

const statusLines: (string | undefined)[] = new Array<undefined>(600);
let [dateSecond, dateLine] = [0, ""];

function statusLine(head: ResponseHead): string {
  const known = head.statusText === "" ? statusLines[head.status] : undefined;
  if (known !== undefined) return known;
  const line = `HTTP/1.1 ${head.status} ${reasonOf(head)}\r\n`;
  if (head.statusText === "") statusLines[head.status] = line;
  return line;
}

function currentDateLine(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== dateSecond) [dateSecond, dateLine] = [second, `Date: ${new Date(second * 1000).toUTCString()}\r\n`];
  return dateLine;
}

export const CLOSE_LINE = "Connection: close\r\n";

export function keepAliveLines(seconds: number): string {
  return `Connection: keep-alive\r\n${seconds < Infinity ? `Keep-Alive: timeout=${Math.floor(seconds)}\r\n` : ""}`;
}

/** Each character stands for one byte. */
export function headText(head: ResponseHead, connectionLines: string, chunked: boolean): string {
  const { headers, length } = head;
  let text = statusLine(head);
  for (let i = 0; i < headers.length; i += 2) text += `${headers[i]}: ${headers[i + 1]}\r\n`;
  if (!head.hasDate) text += currentDateLine();
  text += connectionLines;
  if (length !== undefined) return `${text}Content-Length: ${length}\r\n\r\n`;
  return chunked ? `${text}Transfer-Encoding: chunked\r\n\r\n` : `${text}\r\n`;
}

/** The whole answer to input that is no request. */
export function refusalText(status: number): string {
  return headText({ ...plainHead(status, "", []), length: 0 }, CLOSE_LINE, false);
}
