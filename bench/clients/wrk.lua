-- Prints requests, seconds, the 99th percentile in seconds, and failures. Its argument is the size of a body to send.
local PAUSE = 0.03

-- Not os.execute("sleep"), which changes the handling of SIGINT while wrk is setting it.
local ffi = require("ffi")
ffi.cdef("int usleep(unsigned microseconds);")

function init(args)
  local size = tonumber(args[1])
  if size > 0 then
    wrk.method, wrk.body = "POST", string.rep("x", size)
    wrk.headers["Content-Type"] = "application/octet-stream"
  end
  text, calls = wrk.format(), 0
end

-- The first call is wrk's check of this script. The second comes once it has connected, and lets the server accept
-- every connection: a busy Node accepts one in each turn of its loop, and that wait would be its 99th percentile.
function request()
  calls = calls + 1
  if calls == 2 then
    ffi.C.usleep(PAUSE * 1e6)
    io.write("begun\n")
    io.stdout:flush()
  end
  return text
end

function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print("result", summary.requests, summary.duration / 1e6 - PAUSE, latency:percentile(99) / 1e6, failures)
end
