// Many receives or sends in one system call, for a client that the fastest servers cannot outrun.
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

enum { BATCH = 256 };

static struct {
  int fd;
  unsigned count, *submitted, *completed;
  struct io_uring_sqe *entries;
  struct io_uring_cqe *completions;
  int results[BATCH];
} ring;

// False where io_uring is refused.
static int ring_open(void) {
  struct io_uring_params layout = {0};
  ring.fd = syscall(SYS_io_uring_setup, BATCH, &layout);
  if (ring.fd < 0 || !(layout.features & IORING_FEAT_FAST_POLL)) return 0;
  int access = PROT_READ | PROT_WRITE;
  char *queues = mmap(NULL, layout.sq_off.array + BATCH * sizeof(unsigned), access, MAP_SHARED, ring.fd, 0);
  ring.entries = mmap(NULL, BATCH * sizeof *ring.entries, access, MAP_SHARED, ring.fd, IORING_OFF_SQES);
  if (queues == MAP_FAILED || ring.entries == MAP_FAILED) return 0;
  ring.submitted = (unsigned *)(queues + layout.sq_off.tail);
  ring.completed = (unsigned *)(queues + layout.cq_off.head);
  ring.completions = (struct io_uring_cqe *)(queues + layout.cq_off.cqes);
  for (unsigned i = 0; i < BATCH; i++) ((unsigned *)(queues + layout.sq_off.array))[i] = i;
  return 1;
}

static void ring_add(int operation, int fd, char *bytes, long size, int flags) {
  ring.entries[(*ring.submitted)++ % BATCH] = (struct io_uring_sqe){
      .opcode = operation, .fd = fd, .addr = (long)bytes, .len = size, .msg_flags = flags, .user_data = ring.count++};
}

// Fills `ring.results`, in the order of adding. Gives their number, or -1.
static int ring_run(void) {
  int count = ring.count;
  ring.count = 0;
  if (syscall(SYS_io_uring_enter, ring.fd, count, count, IORING_ENTER_GETEVENTS, NULL, 0) != count) return -1;
  for (int i = 0; i < count; i++) {
    struct io_uring_cqe *completion = &ring.completions[(*ring.completed)++ % (2 * BATCH)];
    ring.results[completion->user_data] = completion->res;
  }
  return count;
}
