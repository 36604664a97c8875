// postgres.js.
import assert from "node:assert/strict";
import { setTimeout as delay } from "node:timers/promises";
import postgres, { type Sql } from "postgres";

/** The bug: both guests can find the room free before either has booked it. The fix is to lock the room first. */
function book(sql: Sql, guest: string, { locksRoom }: { locksRoom: boolean }): Promise<boolean> {
  return sql.begin(async (tx) => {
    if (locksRoom) await tx`SELECT FROM bugs.rooms WHERE id = 7 FOR UPDATE`;
    const bookings = await tx`SELECT guest FROM bugs.bookings WHERE room = 7`;
    if (bookings.length > 0) return false;
    await tx`INSERT INTO bugs.bookings VALUES (7, ${guest})`;
    return true;
  });
}

/** Two guests want one room, at random moments of a tenth of a second. */
export async function bookRoom(url: string, options: { locksRoom: boolean }): Promise<void> {
  const sql = postgres(url);
  const booked = await Promise.all(
    ["Ada", "Grace"].map((guest) => delay(Math.random() * 100).then(() => book(sql, guest, options))),
  );
  const guests = booked.filter(Boolean).length;
  assert.ok(guests === 1, `one room was given to ${guests} guests`);
}
