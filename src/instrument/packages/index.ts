import { anthropic } from "./anthropic.ts";
import { dataloader } from "./dataloader.ts";
import { ioredis } from "./ioredis.ts";
import { mysql2 } from "./mysql2.ts";
import { openai } from "./openai.ts";
import { pg } from "./pg.ts";
import { postgres } from "./postgres.ts";
import { prisma } from "./prisma.ts";
import { tarn } from "./tarn.ts";
import { undici } from "./undici.ts";

/** By the name of its option in `instrument()`. */
export const PACKAGES = { pg, tarn, prisma, postgres, mysql2, ioredis, dataloader, undici, openai, anthropic };
