const began = performance.now();
await import(process.argv[2] === "package" ? "asyncio-ts" : "./empty.js");
console.log(String(performance.now() - began));
