// What the examples with a real PostgreSQL share. They make the schema "bugs" in the database that they are given.
import pg from "pg";
import type { Simulation } from "asyncio-ts/testing";

const TABLES = `
  CREATE SCHEMA IF NOT EXISTS bugs;
  CREATE TABLE IF NOT EXISTS bugs.accounts (id int PRIMARY KEY, balance int NOT NULL);
  CREATE TABLE IF NOT EXISTS bugs.rooms (id int PRIMARY KEY);
  CREATE TABLE IF NOT EXISTS bugs.bookings (room int NOT NULL, guest text NOT NULL);
  CREATE TABLE IF NOT EXISTS bugs.charges (key text UNIQUE, cents int NOT NULL)`;

const ROWS = `
  TRUNCATE bugs.accounts, bugs.rooms, bugs.bookings, bugs.charges;
  INSERT INTO bugs.accounts VALUES (1, 0);
  INSERT INTO bugs.rooms VALUES (7)`;

export class Database implements AsyncDisposable {
  readonly #url: URL;
  readonly #admin: pg.Client;

  private constructor(url: string) {
    this.#url = new URL(url);
    this.#admin = new pg.Client(url);
  }

  static async open(url: string): Promise<Database> {
    const database = new Database(url);
    await database.#admin.connect();
    await database.#admin.query(TABLES);
    return database;
  }

  /** For `beforeEach`. */
  readonly reset = async (): Promise<void> => void (await this.#admin.query(ROWS));

  /** Puts the server on the simulated host "db", and gives its URL there. */
  bridge({ network }: Simulation): string {
    const { hostname: host, port } = this.#url;
    network.host("db").bridge({ port: 5432, to: { host, port: port || 5432 }, protocol: "postgres" });
    return Object.assign(new URL(this.#url), { host: "db:5432" }).href;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#admin.query("DROP SCHEMA bugs CASCADE");
    await this.#admin.end();
  }
}
