-- Keeps the number of requests so far in a file. Its arguments are the size of a body to send, and that file.
local ffi = require("ffi")
ffi.cdef([[
  int open(const char *path, int flags);
  void *mmap(void *address, size_t length, int protection, int flags, int fd, long offset);
]])
local O_RDWR, READ_AND_WRITE, MAP_SHARED = 2, 3, 1

function init(args)
  if tonumber(args[1]) > 0 then
    wrk.method, wrk.body = "POST", string.rep("x", tonumber(args[1]))
    wrk.headers["Content-Type"] = "application/octet-stream"
  end
  text = wrk.format()
  count = ffi.cast("double *", ffi.C.mmap(nil, 8, READ_AND_WRITE, MAP_SHARED, ffi.C.open(args[2], O_RDWR), 0))
  io.write("ready\n")
  io.stdout:flush()
end

function request()
  count[0] = count[0] + 1
  return text
end
