/** Statements and replies as text for a report, and as what two runs are compared by. */
import { HIDDEN, namesSecret, type Secrets } from "../secrets.ts";
import { Fields, type Notice, noticeOf, typeOf } from "./messages.ts";

const MOST_VALUES = 12;
const MOST_ROWS = 10;
const LONGEST_VALUE = 60;
/** No more of a text is looked at. */
const LONGEST_READ = 4000;

/** The rows of these have ids of the server's own, which differ from run to run and which drivers ask for. */
const ASKS_FOR_IDS = /\bpg_(catalog\.(pg_type|concat)|type|backend_pid|stat_activity)\b/i;

function describeValues(
  values: readonly (Buffer | null)[],
  secrets: Secrets,
  isBinary: (at: number) => boolean,
): string {
  const shown = values.slice(0, MOST_VALUES).map((value, at) => {
    if (value === null) return "NULL";
    if (isBinary(at)) return `(${value.length} bytes)`;
    const text = secrets.hide(value.toString("utf8", 0, LONGEST_READ));
    if (namesSecret(text)) return HIDDEN;
    return `'${text.length > LONGEST_VALUE ? `${text.slice(0, LONGEST_VALUE)}…` : text}'`;
  });
  return shown.join(", ") + (values.length > MOST_VALUES ? ", …" : "");
}

/** `bind` stands after the names in a Bind. */
export function describeStatement(sql: string, bind: Fields | undefined, secrets: Secrets): string {
  const text = sql.slice(0, LONGEST_READ).trim();
  // From the first quote to the last, since how quotes pair depends on the server's settings.
  if (namesSecret(sql)) return text.replace(/\$\w*\$.*|'(?:.*'|.*)|(?<![\w$])\d+/gs, HIDDEN);
  if (bind === undefined) return text;
  const formats = Array.from({ length: bind.int(2) & 0xffff }, () => bind.int(2));
  const values = bind.values();
  if (values.length === 0) return text;
  return `${text} with ${describeValues(values, secrets, (at) => formats[formats.length === 1 ? 0 : at] === 1)}`;
}

export function describeError({ C: code, M: said }: Notice, sql: string): string {
  return namesSecret(sql) ? `error ${code}` : `error ${code}: ${said}`;
}

function columnsOf(description: Buffer): string[] {
  const fields = new Fields(description);
  return Array.from({ length: fields.int(2) }, () => {
    const name = fields.text();
    fields.bytes(18);
    return name;
  });
}

/** The replies of one session. */
export class Replies {
  readonly #secrets: Secrets;
  /** Whether rows without a description may have a password: a prepared statement is described only once. */
  #hadSecretColumn = false;

  constructor(secrets: Secrets) {
    this.#secrets = secrets;
  }

  /** Process ids, keys and the ids of tables and types are left out of `compared`. */
  read(messages: readonly Buffer[], sql: string): { shown: string; compared: (Buffer | string)[] } {
    const shown: string[] = [];
    const compared: (Buffer | string)[] = [];
    const comparesRows = !ASKS_FOR_IDS.test(sql);
    const isSecret = namesSecret(sql);
    let hidesRows = this.#hadSecretColumn;
    for (const each of messages) {
      const type = typeOf(each);
      if (type === "T") {
        const columns = columnsOf(each);
        hidesRows = columns.some(namesSecret);
        this.#hadSecretColumn ||= hidesRows;
        compared.push(columns.join());
      } else if (type === "E" || type === "N") {
        const notice = noticeOf(each);
        compared.push(`${notice.C} ${notice.M}`);
        if (type === "E") shown.push(describeError(notice, sql));
      } else if (type === "A") {
        const fields = new Fields(each, 9);
        compared.push(each.subarray(9));
        shown.push(`a notification on ${fields.text()}`);
      } else if (type === "D") {
        if (comparesRows) compared.push(each);
        if (shown.length >= MOST_ROWS) continue;
        const row =
          isSecret || hidesRows ? HIDDEN : describeValues(new Fields(each).values(), this.#secrets, () => false);
        shown.push(`(${row})`);
      } else if (type === "C") {
        if (comparesRows) compared.push(each);
        shown.push(new Fields(each).text());
      } else if (type !== "K" && type !== "t") {
        compared.push(each);
      }
    }
    return { shown: shown.join(" ") || "no rows", compared };
  }
}
