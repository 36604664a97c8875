/**
 * The client's side of PostgreSQL's ways to prove a password (SCRAM is RFC 5802 and 7677).
 *
 * The bridge asks its own client for the plain password, and proves it to the server itself. It needs that for the
 * connection that watches locks, and clients do SCRAM on other threads, which finish in no fixed order.
 */
import crypto from "node:crypto";
import { int32, message } from "./messages.ts";

const [PLAIN, MD5, SASL, SASL_CONTINUE, SASL_FINAL] = [3, 5, 10, 11, 12];
const MECHANISM = "SCRAM-SHA-256";

export const ASK_FOR_PASSWORD = message("R", int32(PLAIN));

/** The latest, since deriving it is slow by design, and every run logs in again. */
let derived: { from: string; key: Buffer } | undefined;

function hmac(key: Buffer, text: string): Buffer {
  return crypto.createHmac("sha256", key).update(text).digest();
}

function md5(...parts: (string | Buffer)[]): string {
  return parts.reduce((hash, part) => hash.update(part), crypto.createHash("md5")).digest("hex");
}

/** SASLprep's mappings. The server uses a password as it is if it has a character that SASLprep forbids. */
function prepare(password: string): string {
  const mapped = password
    .replace(/[\p{Zs}\u200b]/gu, " ")
    .replace(/\u00ad|\u034f|\u1806|[\u180b-\u180d]|\u200c|\u200d|\u2060|[\ufe00-\ufe0f]|\ufeff/g, "")
    .normalize("NFKC");
  return /[\p{C}\p{Emoji_Presentation}]/u.test(mapped) ? password : mapped;
}

export class PasswordProof {
  readonly #user: string;
  readonly #password: string;
  readonly #nonce = crypto.randomBytes(18).toString("base64");
  #serverSignature: string | undefined;

  constructor(user: string, password: string) {
    this.#user = user;
    this.#password = password;
  }

  static canAnswer(request: Buffer): boolean {
    const kind = request.readInt32BE(5);
    return kind === PLAIN || kind === MD5 || (kind === SASL && request.includes(`${MECHANISM}\0`));
  }

  /** Gives what to send, or `false` if the server has failed to prove that it knows the password. */
  answer(request: Buffer): Buffer[] | false {
    const data = request.subarray(9);
    switch (request.readInt32BE(5)) {
      case PLAIN:
        return [message("p", this.#password)];
      case MD5:
        return [message("p", `md5${md5(md5(this.#password, this.#user), data)}`)];
      case SASL: {
        const first = Buffer.from(`n,,n=,r=${this.#nonce}`);
        return [message("p", MECHANISM, int32(first.length), first)];
      }
      case SASL_CONTINUE:
        return this.#prove(String(data));
      case SASL_FINAL:
        return String(data).split(",")[0] === `v=${this.#serverSignature}` && [];
      default:
        return false;
    }
  }

  #prove(challenge: string): Buffer[] | false {
    const [, nonce, salt, rounds] = /^r=([^,]+),s=([^,]+),i=(\d+)/.exec(challenge) ?? [];
    if (nonce?.startsWith(this.#nonce) !== true) return false;
    const from = JSON.stringify([this.#password, salt, rounds]);
    if (derived?.from !== from) {
      const key = crypto.pbkdf2Sync(
        prepare(this.#password),
        Buffer.from(salt!, "base64"),
        Number(rounds),
        32,
        "sha256",
      );
      derived = { from, key };
    }
    const final = `c=biws,r=${nonce}`;
    const signed = `n=,r=${this.#nonce},${challenge},${final}`;
    const clientKey = hmac(derived.key, "Client Key");
    const signature = hmac(crypto.createHash("sha256").update(clientKey).digest(), signed);
    const proof = Buffer.from(clientKey.map((byte, at) => byte ^ signature[at]!));
    this.#serverSignature = hmac(hmac(derived.key, "Server Key"), signed).toString("base64");
    return [message("p", Buffer.from(`${final},p=${proof.toString("base64")}`))];
  }
}
