export default { meta: { name: "asyncio-ts" } };
