/** What a server sends of a `Response` before its body. */
import http from "node:http";
import { show } from "../../base/errors.ts";
import { HEADER_NAME } from "../request-settings.ts";

export interface ResponseHead {
  readonly status: number;
  /** Empty for the usual one. */
  readonly statusText: string;
  /** Names and values in turn. All are valid, and none says how the message or the connection ends. */
  readonly headers: readonly string[];
  /** The `Content-Length` to send. */
  length: number | undefined;
  /** It asks for the connection to be closed. */
  readonly closes: boolean;
  readonly hasDate: boolean;
  readonly isAscii: boolean;
}

/** The headers that a server must look at before it sends them. */
export const CONNECTION_HEADER = /^(?:connection|content-length|date|keep-alive|trailer|transfer-encoding)$/i;
/** They describe the connection that a response came over, and not the one that it is to go over. */
const NEVER_SENT = new Set(["keep-alive", "trailer", "transfer-encoding"]);
const NOT_ASCII_TEXT = /[^\t\x20-\x7e]/;
const NOT_HEADER_TEXT = /[^\t\x20-\x7e\x80-\xff]/;
const CLOSE = /(?:^|,)\s*close\s*(?:,|$)/i;

/** For `headers` that are known to be ASCII, with none that `CONNECTION_HEADER` matches. */
export function plainHead(status: number, statusText: string, headers: readonly string[]): ResponseHead {
  return { status, statusText, headers, length: undefined, closes: false, hasDate: false, isAscii: true };
}

export function reasonOf({ status, statusText }: ResponseHead): string {
  return statusText || (http.STATUS_CODES[status] ?? "unknown");
}

/** Whether `text` is ASCII. It throws if it could end its line, or is not Latin-1. The text itself may be a secret. */
function checkText(text: string, what: string): boolean {
  if (!NOT_ASCII_TEXT.test(text)) return true;
  if (!NOT_HEADER_TEXT.test(text)) return false;
  throw new TypeError(`the response's ${what} has a character that HTTP does not allow: encode it first`);
}

function fetchDecodes(coding: string): boolean {
  if (coding !== "zstd") return ["gzip", "x-gzip", "deflate", "br"].includes(coding);
  const [major = 0, minor = 0] = (process.versions.undici ?? "").split(".").map(Number);
  return major > 7 || (major === 7 && minor >= 11);
}

/** `fetch` gives a decoded body, under the headers of the encoded one. */
function wasDecoded(response: Response): boolean {
  const codings = response.url ? response.headers.get("content-encoding") : null;
  return codings?.split(",").every((coding) => fetchDecodes(coding.trim().toLowerCase())) === true;
}

/** It trusts nothing, since `response` may be of any class. */
export function headOf(response: Response): ResponseHead {
  const { status } = response;
  if (!(Number.isInteger(status) && status >= 200 && status <= 599))
    throw new RangeError(`a response's status must be from 200 to 599, not ${show(status)}`);
  const statusText = String(response.statusText ?? "");
  const decoded = wasDecoded(response);
  const headers: string[] = [];
  let [closes, hasDate, isAscii] = [false, false, checkText(statusText, "statusText")];
  let length: number | undefined;
  for (const entry of response.headers) {
    const [name, value] = [String(entry[0]).toLowerCase(), String(entry[1])];
    if (!HEADER_NAME.test(name)) throw new TypeError(`${show(name)} cannot be the name of a header`);
    if (name === "connection") closes = CLOSE.test(value);
    else if (name === "content-length") length = /^\d{1,15}$/.test(value) && !decoded ? Number(value) : undefined;
    else if (!NEVER_SENT.has(name) && !(decoded && name === "content-encoding")) {
      hasDate ||= name === "date";
      isAscii = checkText(value, `header ${name}`) && isAscii;
      headers.push(name, value);
    }
  }
  return { status, statusText, headers, length, closes, hasDate, isAscii };
}
