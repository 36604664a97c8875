import { RuntimeError } from "../../base/errors.ts";

/** The first byte that a client of TLS sends. */
export const TLS_HANDSHAKE = 0x16;

export function usesTls(client: string): RuntimeError {
  return new RuntimeError(`${client} uses TLS, which a bridge cannot read: turn that off in the client for this test`);
}
