import { type Address, openConnection, type StreamReader, type StreamWriter } from "asyncio-ts";
import { encode, readReply, type Reply, ReplyError } from "./resp.ts";

/** One connection, for one task at a time. */
export class KvClient implements AsyncDisposable {
  readonly #reader: StreamReader;
  readonly #writer: StreamWriter;

  static async connect(address: Address): Promise<KvClient> {
    const { reader, writer } = await openConnection(address);
    return new KvClient(reader, writer);
  }

  private constructor(reader: StreamReader, writer: StreamWriter) {
    this.#reader = reader;
    this.#writer = writer;
  }

  async call(...words: string[]): Promise<Reply> {
    this.#writer.writeLines(encode(words.map((word) => Buffer.from(word))));
    await this.#writer.drain();
    const reply = await readReply(this.#reader);
    if (reply instanceof ReplyError) throw reply;
    return reply;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#writer[Symbol.asyncDispose]();
  }
}
