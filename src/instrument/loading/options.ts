/** Checks the options of `instrument()`, and keeps the settings of each call that has not been disposed of. */
import { type Duration, toSeconds } from "../../base/duration.ts";
import { show } from "../../base/errors.ts";
import { type Settings, settings } from "../base/settings.ts";
import { PACKAGES } from "../packages/index.ts";
import { OPTION_NAMES, type OptionName } from "./catalogue.ts";
import { type Copy, recognise, type Release } from "./registry.ts";

const KNOWN = [...OPTION_NAMES, "grace", "sendTimeout"];
const HEADER_NAME = /^[!#$%&'*+.^_`|~\w-]+$/;
/** A number in one of these would break the request, or replace its credentials. */
const RESERVED_HEADER =
  /^(host|connection|keep-alive|upgrade|expect|te|trailer|transfer-encoding|content-(length|type|encoding)|(proxy-)?authorization|cookie)$/;

/** Never the value itself, which may be a pool or a URL with a password in it. */
function kindOf(value: unknown): string {
  if (typeof value === "function") return value.name ? `the function ${value.name}` : "a function";
  if (typeof value !== "object" || value === null) return value == null ? String(value) : `a ${typeof value}`;
  const name: unknown = (Object.getPrototypeOf(value) as object | null)?.constructor?.name;
  if (name === "Promise") return "a promise (await the import)";
  return typeof name === "string" && name !== "" && name !== "Object" ? `an instance of ${name}` : "some other object";
}

function readObject(value: unknown, what: string, known: string[], example: string): Record<string, unknown> {
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    throw new TypeError(`${what} takes an object, as in ${example}, not ${kindOf(value)}`);
  }
  const unknown = Object.keys(value).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new TypeError(`${what} has no option ${show(unknown)}. Its options are: ${known.join(", ")}`);
  }
  return value as Record<string, unknown>;
}

function packageGivenAs(value: unknown): OptionName | undefined {
  return OPTION_NAMES.find((name) => recognise(PACKAGES[name], value) !== undefined);
}

function readPackage(option: OptionName, value: unknown): Copy {
  const copy = recognise(PACKAGES[option], value);
  if (copy !== undefined) return copy;
  const other = packageGivenAs(value);
  const { name, versions } = PACKAGES[option];
  if (option === "prisma") {
    throw new TypeError(`instrument()'s option prisma must be a new PrismaClient(), not ${kindOf(value)}`);
  }
  throw new TypeError(
    `instrument()'s option ${option} must be the package ${name} itself (from ${versions.from} and below ${versions.below}), ` +
      `not ${other === undefined ? kindOf(value) : `the package ${PACKAGES[other].name}, whose option is ${other}`}: ` +
      `write import ${option} from "${name}", and then instrument({ ${option} })`,
  );
}

function readGrace(grace: unknown): number {
  let seconds: number;
  try {
    seconds = toSeconds(grace as Duration);
  } catch (error) {
    const Type = error instanceof RangeError ? RangeError : TypeError;
    throw new Type(`instrument()'s option grace: ${(error as Error).message}`);
  }
  if (seconds < 0) throw new RangeError(`instrument()'s option grace must be 0 or more, not ${show(grace)}`);
  return seconds;
}

function readOrigin(given: unknown, place: number): string {
  const what = `sendTimeout.to[${place}]`;
  const example = 'an origin, such as "https://api.example.com" or "http://10.0.0.7:8080"';
  if (typeof given !== "string") throw new TypeError(`${what} must be ${example}, not ${kindOf(given)}`);
  const url = URL.canParse(given) ? new URL(given) : undefined;
  if (url?.username || url?.password) throw new RangeError(`${what} must be ${example}, with no user or password`);
  if (url === undefined || !/^https?:$/.test(url.protocol) || url.hostname.includes("*")) {
    throw new RangeError(`${what} must be ${example}, with http or https and no wildcard, not ${show(given)}`);
  }
  if (url.href === `${url.origin}/`) return url.origin;
  throw new RangeError(`${what} must be an origin, with no path or query: write ${show(url.origin)}`);
}

function readSendTimeout(given: unknown): Settings["sendTimeout"] {
  const example = '{ header: "x-timeout-ms", to: ["https://api.example.com"] }';
  const { header, to } = readObject(given, "sendTimeout", ["header", "to"], example);
  if (typeof header !== "string" || !HEADER_NAME.test(header)) {
    const Type = typeof header === "string" ? RangeError : TypeError;
    throw new Type(
      `sendTimeout.header must be the name of an HTTP header, such as "x-timeout-ms", not ${show(header)}`,
    );
  }
  if (RESERVED_HEADER.test(header.toLowerCase())) {
    throw new RangeError(`sendTimeout.header cannot be ${show(header)}, which HTTP uses: take one like "x-timeout-ms"`);
  }
  if (!Array.isArray(to)) {
    throw new TypeError(`sendTimeout.to must be an array of origins, as in ${example}, not ${kindOf(to)}`);
  }
  return { header: header.toLowerCase(), origins: new Set(Array.from(to, readOrigin)) };
}

/** Changes nothing. */
export function readOptions(given: unknown): { copies: Copy[]; changes: Partial<Settings> } {
  const hasOtherKeys = Object.keys(given ?? {}).some((key) => !KNOWN.includes(key));
  const bare = hasOtherKeys || typeof given === "function" ? packageGivenAs(given) : undefined;
  if (bare !== undefined) throw new TypeError(`instrument() takes packages by name: write instrument({ ${bare} })`);
  const options = readObject(given ?? {}, "instrument()", KNOWN, "instrument({ pg })");
  const changes: Partial<Settings> = {};
  if (options.grace != null) changes.grace = readGrace(options.grace);
  if (options.sendTimeout != null) changes.sendTimeout = readSendTimeout(options.sendTimeout);
  const names = OPTION_NAMES.filter((name) => options[name] != null);
  return { copies: names.map((name) => readPackage(name, options[name])), changes };
}

const DEFAULTS = { ...settings };
/** Oldest first. The newest that has a setting decides it. */
const layers = new Set<Partial<Settings>>();

export function holdSettings(changes: Partial<Settings>): Release {
  const apply = (): void => void Object.assign(settings, DEFAULTS, ...layers);
  if (Object.keys(changes).length > 0) layers.add(changes);
  apply();
  return () => void (layers.delete(changes) && apply());
}
