// Node's own client, with a connection for each request so that none outlives its test.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { buffer } from "node:stream/consumers";

/** Gives the response as soon as its head has come. `body` may be a stream. */
export async function open(url, { body, ...options } = {}) {
  const request = (url.startsWith("https") ? https : http).request(url, { agent: false, ...options });
  if (body?.pipe) body.pipe(request);
  else request.end(body);
  return (await once(request, "response"))[0];
}

export async function call(url, options) {
  const response = await open(url, options);
  const body = await buffer(response);
  return { status: response.statusCode, headers: response.headers, body, json: () => JSON.parse(body) };
}
