/** `Intl.DateTimeFormat` and `Temporal.Now`, which ask the engine for the present, and not `Date`. */
import { dateNow, patchReading } from "./clocks.ts";
import { type Original, patch } from "./patch.ts";
import { liveWorld, type World } from "./world.ts";

type Format = (date?: unknown) => string;

/** What is used of Temporal, which Node has from version 26. */
interface TemporalApi {
  Now: { timeZoneId(): string };
  Instant: { fromEpochMilliseconds(milliseconds: number): { toZonedDateTimeISO(zone: unknown): ZonedDateTime } };
}

type ZonedDateTime = Record<"toPlainDateTime" | "toPlainDate" | "toPlainTime", () => unknown>;

function orPresent(date: unknown): unknown {
  const world = date === undefined ? liveWorld() : undefined;
  return world === undefined ? date : dateNow(world);
}

let formatIsHooked = false;

/** `format` is a getter that gives a bound function. A program may keep that, so it is each call that asks. */
function hookFormat(prototype: object): void {
  if (formatIsHooked) return;
  formatIsHooked = true;
  const { get } = Object.getOwnPropertyDescriptor(prototype, "format") as { get: (this: unknown) => Format };
  const hooks = new WeakMap<Format, Format>();
  Object.defineProperty(prototype, "format", {
    get(this: unknown): Format {
      const format = get.call(this);
      if (!hooks.has(format)) hooks.set(format, (date) => format(orPresent(date)));
      return hooks.get(format)!;
    },
  });
}

function hookTemporal({ Now, Instant }: TemporalApi): void {
  const instant = (world: World): ReturnType<typeof Instant.fromEpochMilliseconds> =>
    Instant.fromEpochMilliseconds(dateNow(world));
  const zoned = (world: World, zone: unknown = Now.timeZoneId()): ZonedDateTime =>
    instant(world).toZonedDateTimeISO(zone);
  const readings: Record<string, (world: World, zone: unknown) => unknown> = {
    instant,
    zonedDateTimeISO: zoned,
    plainDateTimeISO: (world, zone) => zoned(world, zone).toPlainDateTime(),
    plainDateISO: (world, zone) => zoned(world, zone).toPlainDate(),
    plainTimeISO: (world, zone) => zoned(world, zone).toPlainTime(),
  };
  for (const [name, read] of Object.entries(readings)) if (name in Now) patchReading(Now, name, read);
}

export function hookCalendars(): void {
  // Node can be built without Intl.
  if (typeof Intl !== "undefined") {
    const { prototype } = Intl.DateTimeFormat;
    hookFormat(prototype);
    patch(prototype, "formatToParts", (_world, original: Original, date: unknown) => original(orPresent(date)));
  }
  const temporal = Reflect.get(globalThis, "Temporal") as TemporalApi | undefined;
  if (temporal !== undefined) hookTemporal(temporal);
}
