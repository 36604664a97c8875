import type { Dialect } from "../../sql/statement.ts";
import { Tokens } from "../../sql/tokens.ts";

/** A value as SQL that no `sql_mode` can read as anything else. */
function literal(value: unknown): string | undefined {
  if (typeof value === "string") return `CONVERT(X'${Buffer.from(value).toString("hex")}' USING utf8mb4)`;
  return typeof value === "bigint" || Number.isSafeInteger(value) ? `(${String(value)})` : undefined;
}

/**
 * The statement that releases whichever named locks `text` took before it was stopped, and none of the session's others.
 * `parameters` are those of a prepared statement. Gives `undefined` where that cannot be written.
 */
export function releaseOfLocks(text: string, parameters: readonly unknown[], dialect: Dialect): string | undefined {
  const tokens = new Tokens(text, dialect);
  const names: string[] = [];
  let name: { sql: string; copiedTo: number; depth: number } | undefined;
  let [previous, placeholders] = ["", 0];
  for (let token = tokens.next(); token !== ""; previous = token, token = tokens.next()) {
    const { start } = tokens;
    const isPlaceholder = text[start] === "?";
    if (isPlaceholder) placeholders++;
    if ((previous === "" || previous === ";") && (token === "lock" || token === "flush")) return undefined;
    // The statement may have released the lock again, or may take one for each row.
    if (token === "release_lock" || (previous === "from" && token !== "dual" && names.length > 0)) return undefined;
    if (name === undefined) {
      if (token === "(" && /^"?get_lock$/i.test(previous)) name = { sql: "", copiedTo: start + 1, depth: 0 };
    } else if (isPlaceholder) {
      const value = literal(parameters[placeholders - 1]);
      if (value === undefined) return undefined;
      name.sql += text.slice(name.copiedTo, start) + value;
      name.copiedTo = start + 1;
    } else if (token === "," && name.depth === 0) {
      names.push(name.sql + text.slice(name.copiedTo, start));
      name = undefined;
    } else if (token === "(") {
      // Any other function could have an effect, or give another name the second time.
      if (!/^(?:concat|concat_ws|md5|sha1|sha2|database|lower|upper|left|,|\()$/.test(previous)) return undefined;
      name.depth++;
    } else if (token === ")") {
      name.depth--;
    }
  }
  return names.length === 0 ? undefined : `DO ${names.map((each) => `RELEASE_LOCK(${each})`).join(", ")}`;
}
