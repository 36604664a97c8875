/** What the text of a statement says about it. Each test errs on the side that costs only time, or a warning. */

const BLANKS = String.raw`(?:\s|\(|--[^\n]*\n|/\*(?:(?!/\*|\*/).)*\*/)*`;
const UNDONE_BY_ROLLBACK = new RegExp(
  `^${BLANKS}(?:$|(?:select|insert|update|delete|merge|with|table|values|lock)\\b)`,
  "is",
);

/** Whether it may be rolled back and run again. A session's advisory lock would then be held twice. */
export function canRunTwice(sql: string): boolean {
  if (sql === "" || /advisory_(un)?lock|export_snapshot|dblink/i.test(sql) || signalsSessions(sql)) return false;
  return sql.split(";").every((part) => UNDONE_BY_ROLLBACK.test(part));
}

export function signalsSessions(sql: string): boolean {
  return /pg_(cancel|terminate)_backend/i.test(sql);
}

export function mayListen(sql: string): boolean {
  return /\blisten\b/i.test(sql);
}

export function namesTimeLimit(text: string): boolean {
  return /(lock|statement)[_-]timeout/i.test(text);
}

/** Whether it may release a lock though its transaction goes on. */
export function mayRelease(sql: string): boolean {
  return /\b(commit|end|rollback|abort)\b|unlock/i.test(sql);
}

/** Whether more statements follow one that releases locks, and so run beside those that it wakes. */
export function goesOnAfterRelease(sql: string): boolean {
  const parts = sql.split(";").filter((part) => part.trim() !== "");
  return parts.slice(0, -1).some((part) => /^\s*(commit|end|rollback|abort)\b|advisory_unlock/i.test(part));
}
