import assert from "node:assert/strict";
import { Queue, sleep } from "asyncio-ts";
import { ALL_DRIVERS, hasEpoll, onDrivers } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";

async function endpoint(loop, options) {
  const inbox = new Queue();
  const protocol = {
    datagramReceived: (data, from) => inbox.putNowait([String(data), from]),
    errorReceived: (error) => inbox.putNowait(error.code),
    connectionLost: () => inbox.putNowait("lost"),
  };
  const { transport } = await loop.createDatagramEndpoint(() => protocol, options);
  return { transport, protocol, next: () => inbox.get(), address: transport.getExtraInfo("sockname") };
}

onDrivers(ALL_DRIVERS, (it) => {
  for (const host of ["127.0.0.1", "::1"]) {
    it(`datagrams go both ways on ${host}, connected or not, empty ones too`, async ({ loop }) => {
      const server = await endpoint(loop, { localAddress: { host, port: 0 } });
      const client = await endpoint(loop, { remoteAddress: server.address });
      const buffer = Buffer.from("ping");
      client.transport.sendTo(buffer);
      buffer.fill(0);
      assert.deepEqual(await server.next(), ["ping", client.address]);
      server.transport.sendTo("", client.address);
      server.transport.close();
      assert.deepEqual([await client.next(), await server.next()], [["", server.address], "lost"]);
      assert.throws(() => client.transport.sendTo("x", { host, port: 1 }), /is connected to/);
      assert.throws(() => server.transport.sendTo("x"), /needs an address/);
      client.transport.abort();
    });
  }

  it("failures go to errorReceived, and the transport lives on", async ({ loop }) => {
    const gone = await endpoint(loop, { localAddress: LOOPBACK });
    await assert.rejects(endpoint(loop, { localAddress: gone.address }), { code: "EADDRINUSE" });
    gone.transport.close();
    await gone.next();
    const { transport, next } = await endpoint(loop, { remoteAddress: gone.address });
    transport.sendTo("anyone?");
    assert.equal(await next(), "ECONNREFUSED");
    transport.sendTo(Buffer.alloc(70_000));
    assert.deepEqual([await next(), transport.isClosing()], ["EMSGSIZE", false]);
    transport.close();
  });

  it("broadcast needs allowBroadcast", async ({ loop }) => {
    const listener = await endpoint(loop, { localAddress: { host: "0.0.0.0", port: 0 } });
    const target = { host: "127.255.255.255", port: listener.address.port };
    const [refused, allowed] = [
      await endpoint(loop, { localAddress: LOOPBACK }),
      await endpoint(loop, { localAddress: LOOPBACK, allowBroadcast: true }),
    ];
    for (const { transport } of [refused, allowed]) transport.sendTo("all", target);
    assert.deepEqual([await refused.next(), (await listener.next())[0]], ["EACCES", "all"]);
    for (const { transport } of [listener, refused, allowed]) transport.close();
  });

  it("an endpoint whose remote address is a broadcast one hears the replies", async ({ loop }) => {
    const listener = await endpoint(loop, { localAddress: { host: "0.0.0.0", port: 0 } });
    const remoteAddress = { host: "127.255.255.255", port: listener.address.port };
    const asker = await endpoint(loop, { localAddress: LOOPBACK, remoteAddress, allowBroadcast: true });
    asker.transport.sendTo("who is there?");
    assert.equal((await listener.next())[0], "who is there?");
    listener.transport.sendTo("me", asker.address);
    assert.equal((await asker.next())[0], "me");
    for (const { transport } of [listener, asker]) transport.close();
  });

  it("a protocol that throws is reported, and hears the next datagram", async ({ loop, takeReports }) => {
    const { transport, protocol, address, next } = await endpoint(loop, {
      localAddress: LOOPBACK,
      reusePort: hasEpoll,
    });
    const { datagramReceived } = protocol;
    protocol.datagramReceived = () => {
      protocol.datagramReceived = datagramReceived;
      throw new Error("bad packet");
    };
    transport.sendTo("first", address);
    await sleep(0.01);
    transport.sendTo("second", address);
    assert.deepEqual([(await next())[0], takeReports().length], ["second", 1]);
    transport.close();
  });
});
