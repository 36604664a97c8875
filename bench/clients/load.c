// A closed-loop client for loopback, which checks every byte of every reply.
// usage: load PORT CONNECTIONS SECONDS [OPTION]... < EXCHANGES
//        load has-ring
//
// An exchange is "REQUEST_SIZE REPLY_SIZE\n", a request, and its right reply. Each connection repeats one of them.
// By default it sleeps in epoll_wait and makes one system call for each transfer. The options are:
//   http       the reply is the body of a response whose status must be 200
//   tls        speak TLS
//   reconnect  a new connection for each exchange
//   ring       batch the transfers with io_uring
//   spin       never sleep, so that the server never pays for waking this core
// It prints exchanges a second, their 99th percentile in seconds, and their number with the unmeasured ones.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>
#include "load-ring.h"
#ifdef WITH_TLS
#include <openssl/ssl.h>
static SSL_CTX *context;
#endif

enum { MOST_EXCHANGES = 8, MOST_WAITS = 1 << 20, INPUT_SIZE = 1 << 18, SLOT_SIZE = 2048 };
static const double LEAD_IN_SECONDS = 0.02, REPLY_TIMEOUT_SECONDS = 20;
static const char STATUS[] = "HTTP/1.1 200 ", HEAD_END[] = "\r\n\r\n";

typedef struct {
  char *request, *reply;
  long request_size, reply_size;
} Exchange;

typedef struct {
  int fd, awaits_room;
  void *tls;
  const Exchange *exchange;
  long sent, received, head_size, head_end_matched;
  double asked_at;
} Connection;

static int port, poller, http, reconnect, batching, spin;
static int repeating, outstanding;
static long finished, wait_count;
static float waits[MOST_WAITS];
static double last_reply_at;
static char input[INPUT_SIZE], slots[BATCH][SLOT_SIZE];

static void fail(const char *why) {
  fprintf(stderr, "load: %s\n", why);
  exit(1);
}

static void fail_call(const char *call) {
  fprintf(stderr, "load: %s: %s\n", call, strerror(errno));
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void watch(Connection *c, int operation) {
  struct epoll_event event = {.events = EPOLLIN | (c->awaits_room ? EPOLLOUT : 0), .data.ptr = c};
  if (epoll_ctl(poller, operation, c->fd, &event) < 0) fail_call("epoll_ctl");
}

static void dial(Connection *c) {
  struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  int on = 1;
  c->fd = socket(AF_INET, SOCK_STREAM, 0);
  if (c->fd < 0 || connect(c->fd, (struct sockaddr *)&to, sizeof to) < 0) fail_call("connect");
  setsockopt(c->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
#ifdef WITH_TLS
  if (context) {
    c->tls = SSL_new(context);
    SSL_set_fd(c->tls, c->fd);
    if (SSL_connect(c->tls) != 1) fail("the TLS handshake failed");
    fcntl(c->fd, F_SETFL, O_NONBLOCK);
  }
#endif
  watch(c, EPOLL_CTL_ADD);
}

// Turns the result of a transfer into a number of bytes, which is 0 if it would have blocked.
static long moved(long result, const char *call) {
  if (result == 0) fail("the server closed a connection");
  if (result < 0 && errno != EAGAIN) fail_call(call);
  return result < 0 ? 0 : result;
}

#ifdef WITH_TLS
static long moved_by_tls(Connection *c, int result) {
  if (result > 0) return result;
  int error = SSL_get_error(c->tls, result);
  if (error != SSL_ERROR_WANT_READ && error != SSL_ERROR_WANT_WRITE) fail("a TLS connection broke");
  return 0;
}
#endif

static long transmit(Connection *c, const char *bytes, long size) {
#ifdef WITH_TLS
  if (c->tls) return moved_by_tls(c, SSL_write(c->tls, bytes, size));
#endif
  return moved(send(c->fd, bytes, size, MSG_DONTWAIT), "send");
}

static long receive(Connection *c) {
#ifdef WITH_TLS
  if (c->tls) return moved_by_tls(c, SSL_read(c->tls, input, INPUT_SIZE));
#endif
  return moved(recv(c->fd, input, INPUT_SIZE, MSG_DONTWAIT), "recv");
}

static void note_sent(Connection *c, long size) {
  int awaits_room = (c->sent += size) < c->exchange->request_size;
  if (awaits_room == c->awaits_room) return;
  c->awaits_room = awaits_room;
  watch(c, EPOLL_CTL_MOD);
}

static void send_rest(Connection *c) {
  note_sent(c, transmit(c, c->exchange->request + c->sent, c->exchange->request_size - c->sent));
}

static void begin(Connection *c) {
  c->sent = c->received = c->head_size = c->head_end_matched = 0;
  c->asked_at = now();
  outstanding++;
}

static void ask(Connection *c) {
  begin(c);
  send_rest(c);
}

// Gives how many of these bytes belong to the head of an HTTP response.
static long skip_head(Connection *c, const char *bytes, long size) {
  long at = 0;
  for (; at < size && HEAD_END[c->head_end_matched]; at++, c->head_size++) {
    if (c->head_size < (long)strlen(STATUS) && bytes[at] != STATUS[c->head_size]) fail("the status is not 200");
    c->head_end_matched = bytes[at] == HEAD_END[c->head_end_matched] ? c->head_end_matched + 1 : 0;
  }
  return at;
}

// Checks a piece of a reply. True if the connection is now due to ask again.
static int take(Connection *c, const char *bytes, long size) {
  long head = http ? skip_head(c, bytes, size) : 0;
  if ((size -= head) == 0) return 0;
  if (size > c->exchange->reply_size - c->received) fail("a reply is too long");
  if (memcmp(bytes + head, c->exchange->reply + c->received, size)) fail("a reply is wrong");
  if ((c->received += size) < c->exchange->reply_size) return 0;
  last_reply_at = now();
  if (wait_count < MOST_WAITS) waits[wait_count++] = last_reply_at - c->asked_at;
  finished++;
  outstanding--;
  return repeating;
}

static void serve_one(Connection *c, int events) {
  if (events & EPOLLOUT) send_rest(c);
  if (events == EPOLLOUT || !take(c, input, receive(c))) return;
  if (reconnect) {
    close(c->fd);
    dial(c);
  }
  ask(c);
}

static long moved_by_ring(int index, const char *call) {
  errno = -ring.results[index];
  return moved(ring.results[index], call);
}

static void serve_batch(struct epoll_event *events, int ready) {
  Connection *askers[BATCH];
  int count = 0;
  for (int i = 0; i < ready; i++)
    ring_add(IORING_OP_RECV, ((Connection *)events[i].data.ptr)->fd, slots[i], SLOT_SIZE, MSG_DONTWAIT);
  if (ring_run() < 0) fail_call("io_uring_enter");
  for (int i = 0; i < ready; i++) {
    Connection *c = events[i].data.ptr;
    if (!take(c, slots[i], moved_by_ring(i, "recv"))) continue;
    begin(askers[count++] = c);
    ring_add(IORING_OP_SEND, c->fd, c->exchange->request, c->exchange->request_size, MSG_WAITALL);
  }
  if (ring_run() < 0) fail_call("io_uring_enter");
  for (int i = 0; i < count; i++) note_sent(askers[i], moved_by_ring(i, "send"));
}

static void poll_once(void) {
  struct epoll_event events[BATCH];
  int ready = epoll_wait(poller, events, BATCH, spin ? 0 : 100);
  if (ready <= 0 && now() - last_reply_at > REPLY_TIMEOUT_SECONDS) fail("the server left a request unanswered");
  // A batch takes two system calls of its own, so one or two connections gain little from it.
  if (batching && ready > 2) serve_batch(events, ready);
  else
    for (int i = 0; i < ready; i++) serve_one(events[i].data.ptr, events[i].events);
}

static void await_replies(void) {
  repeating = 0;
  while (outstanding > 0) poll_once();
}

static char *read_bytes(long size) {
  char *bytes = malloc(size);
  if (size < 1 || fread(bytes, size, 1, stdin) != 1) fail("an exchange is cut off");
  return bytes;
}

static int read_exchanges(Exchange *exchanges) {
  int count = 0;
  for (char line[64]; count < MOST_EXCHANGES && fgets(line, sizeof line, stdin); count++) {
    Exchange *each = &exchanges[count];
    if (sscanf(line, "%ld %ld", &each->request_size, &each->reply_size) != 2) fail("an exchange has no sizes");
    each->request = read_bytes(each->request_size);
    each->reply = read_bytes(each->reply_size);
  }
  if (count == 0) fail("there is no exchange on standard input");
  return count;
}

static void set_option(const char *name) {
  if (!strcmp(name, "http")) http = 1;
  else if (!strcmp(name, "reconnect")) reconnect = 1;
  else if (!strcmp(name, "spin")) spin = 1;
  else if (!strcmp(name, "ring")) batching = 1;
#ifdef WITH_TLS
  else if (!strcmp(name, "tls")) context = SSL_CTX_new(TLS_client_method());
#endif
  else fail("unknown option");
}

static int ascending(const void *a, const void *b) {
  return (*(float *)a > *(float *)b) - (*(float *)a < *(float *)b);
}

int main(int argc, char **argv) {
  if (argc == 2 && !strcmp(argv[1], "has-ring")) return !ring_open();
  if (argc < 4) fail("usage: load PORT CONNECTIONS SECONDS [OPTION]... < EXCHANGES");
  port = atoi(argv[1]);
  int count = atoi(argv[2]);
  double seconds = atof(argv[3]);
  for (int i = 4; i < argc; i++) set_option(argv[i]);
  if (batching && !ring_open()) fail("io_uring is refused");
  Exchange exchanges[MOST_EXCHANGES];
  int kinds = read_exchanges(exchanges);
  signal(SIGPIPE, SIG_IGN);
  poller = epoll_create1(0);
  last_reply_at = now();

  Connection *connections = calloc(count, sizeof *connections);
  for (int i = 0; i < count; i++) {
    connections[i].exchange = &exchanges[i % kinds];
    dial(&connections[i]);
    // A reply proves that all connections so far were accepted. A busy Node accepts only one in each turn of its loop.
    if (i % BATCH != 0 && i != count - 1) continue;
    ask(&connections[i]);
    await_replies();
  }

  repeating = 1;
  for (int i = 0; i < count; i++) ask(&connections[i]);
  for (double began = now(); now() - began < LEAD_IN_SECONDS || finished < count;) poll_once();

  // From one reply to another, so that a server which answers in bursts is not cut off between two of them.
  long unmeasured = finished;
  double began = last_reply_at;
  wait_count = 0;
  while (last_reply_at - began < seconds) poll_once();
  double rate = (finished - unmeasured) / (last_reply_at - began);
  long measured_waits = wait_count;
  await_replies();
  qsort(waits, measured_waits, sizeof *waits, ascending);
  printf("%f %.9f %ld\n", rate, waits[measured_waits * 99 / 100], finished);
}
