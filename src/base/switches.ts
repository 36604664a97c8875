/** Whether an environment variable is set, to anything but nothing, `0`, `false`, `off` or `no`. */
export function isSwitchedOn(name: `ASYNCIO_${string}`): boolean {
  // Quotes stay in the value under Docker's --env-file and Windows' set.
  return !/^(["']?)(0|false|off|no|)\1$/i.test(process.env[name]?.trim() ?? "");
}
