// A Fastify service that asks two slow upstreams at once. It has a deadline, works on two requests at a time, stops
// the work of a client that leaves, and finishes its requests on SIGTERM or Ctrl-C.
// npx tsx examples/fastify-gateway.ts [--port 3000] [--deadline 2]
import { once } from "node:events";
import { parseArgs } from "node:util";
import * as aio from "asyncio-ts";
import Fastify, { type FastifyInstance } from "fastify";

const { port, deadline } = parseArgs({
  options: { port: { type: "string", default: "3000" }, deadline: { type: "string", default: "2" } },
}).values;

// Each request is a task, so what it sets here is seen by its own code and by the tasks that it starts, and no others.
const requestId = new aio.ContextVar<string>("requestId");
const log = (text: string): void => console.log(`[${requestId.get()}] ${text}`);

// ?delay= says how many seconds the upstreams take.
type Slow = { Querystring: { delay: number } };
const schema = { querystring: { type: "object", properties: { delay: { type: "number", default: 0.3 } } } };

function newApp(): FastifyInstance {
  const app = Fastify({ requestIdHeader: "x-request-id" });
  return app.addHook("onRequest", async (request) => void requestId.set(request.id));
}

function gateway(pricesUrl: string, stockUrl: string): FastifyInstance {
  const app = newApp();
  const slots = new aio.Semaphore(2);

  app.get<Slow>("/product", { schema }, async ({ query }) => {
    // The time spent waiting for a slot counts towards the deadline.
    return await aio.timeout(Number(deadline), async () => {
      using _slot = await slots.acquire();
      return await aio.taskGroup(async (group) => {
        const price = group.createTask(() => ask(pricesUrl, query.delay));
        const inStock = group.createTask(() => ask(stockUrl, query.delay));
        return { price: await price, inStock: await inStock };
      });
    });
  });

  return app.setErrorHandler((error, _request, reply) => {
    if (!(error instanceof aio.TimeoutError)) throw error;
    return reply.code(504).send({ error: "the upstreams took too long" });
  });
}

/** There is no signal to pass along: this `fetch` is aborted when its task is cancelled. */
async function ask(url: string, delay: number): Promise<unknown> {
  const response = await aio.fetch(`${url}/?delay=${delay}`, { headers: { "x-request-id": requestId.get() } });
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return await response.json();
}

/** Stands in for somebody else's service. */
function upstream(name: string, answer: unknown): FastifyInstance {
  return newApp().get<Slow>("/", { schema }, async ({ query }) => {
    log(`${name} began`);
    try {
      await aio.sleep(query.delay);
    } catch (cancellation) {
      log(`${name} stopped: its caller hung up`);
      throw cancellation;
    }
    log(`${name} answered`);
    return answer;
  });
}

/** In place of `app.listen()`. Disposing of the result gives the requests in progress 5 s to finish. */
async function serve(app: FastifyInstance, port = 0): Promise<{ url: string } & AsyncDisposable> {
  const serving = aio.createTask(aio.serveHttp(app, { host: "127.0.0.1", port, cancelOnDisconnect: true }));
  await once(app.server, "listening").catch(() => serving); // If it cannot listen, the task says why.
  return {
    url: app.listeningOrigin,
    async [Symbol.asyncDispose]() {
      serving.cancel();
      await aio.wait([serving]);
    },
  };
}

await aio.runForever(async function* () {
  // They stop in the opposite order, so the gateway's last requests still have their upstreams.
  await using prices = await serve(upstream("prices", 9.99));
  await using stock = await serve(upstream("stock", true));
  await using front = await serve(gateway(prices.url, stock.url), Number(port));
  console.log(`Try these, and then Ctrl-C:
  curl '${front.url}/product'
  curl '${front.url}/product?delay=60'              # misses the deadline
  curl '${front.url}/product?delay=60' --max-time 1 # leaves early`);
  yield;
  console.log("finishing the requests in progress");
});
