/** The URL of a request. Whatever a proxy in front could have read as another host or path is refused. */

const PLAIN_HOST = /^(?:[\w.-]+|\[[\da-f:.]+\])(?::\d{1,5})?$/i;
const ABSOLUTE = /^https?:\/\//i;
/** `URL` would read a backslash as a slash, and `%2e` as a dot that leads to another folder. */
const DISGUISED_PATH = /^[^?]*?(?:\\|\/(?:%2e(?:\.|%2e)?|\.%2e)(?:[/?#]|$))/i;

/** `undefined` if the request is bad. HTTP/1.0 needs no `host`. */
export function urlOf(scheme: string, host: string | undefined, target: string): string | undefined {
  if ((target.includes("%") || target.includes("\\")) && DISGUISED_PATH.test(target)) return undefined;
  if (target[0] !== "/") return ABSOLUTE.test(target) ? target : undefined;
  if (host === undefined) return `${scheme}://localhost${target}`;
  return PLAIN_HOST.test(host) ? `${scheme}://${host}${target}` : undefined;
}

/** The first value of a header, given its name in lower case. */
export function headerIn(headers: string[], name: string): string | undefined {
  for (let i = 0; i < headers.length; i += 2)
    if (headers[i]!.length === name.length && headers[i]!.toLowerCase() === name) return headers[i + 1];
  return undefined;
}
