// A closed-loop echo client for loopback. It prints round trips a second.
// usage: load PORT CONNECTIONS BYTES SECONDS echo|tls|reconnect
//
// It discards what it receives inside the kernel, to stay cheaper than any server. It sleeps when idle, as real
// clients do: spinning on the sockets would slow the server's core through the cache lines that they share.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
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

typedef struct {
  int fd;
  long missing;
  void *tls;
} Connection;

static int port, poller;
static long size;
static char *message;

static void fail(const char *what) {
  perror(what);
  exit(1);
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

static void dial(Connection *c) {
  struct sockaddr_in to = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  int on = 1;
  c->fd = socket(AF_INET, SOCK_STREAM, 0);
  setsockopt(c->fd, IPPROTO_TCP, TCP_CONGESTION, "reno", 4); // The cheapest, whatever the system's default.
  if (c->fd < 0 || connect(c->fd, (struct sockaddr *)&to, sizeof to) < 0) fail("connect");
  setsockopt(c->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
#ifdef WITH_TLS
  if (context) {
    c->tls = SSL_new(context);
    SSL_set_fd(c->tls, c->fd);
    if (SSL_connect(c->tls) != 1) fail("handshake");
    fcntl(c->fd, F_SETFL, O_NONBLOCK);
  }
#endif
  struct epoll_event event = {.events = EPOLLIN, .data.ptr = c};
  epoll_ctl(poller, EPOLL_CTL_ADD, c->fd, &event);
}

static void ask(Connection *c) {
  c->missing = size;
#ifdef WITH_TLS
  if (c->tls) {
    if (SSL_write(c->tls, message, size) != size) fail("SSL_write");
    return;
  }
#endif
  if (send(c->fd, message, size, 0) != size) fail("send");
}

static long receive(Connection *c) {
#ifdef WITH_TLS
  if (c->tls) {
    int count = SSL_read(c->tls, message, size);
    if (count <= 0 && SSL_get_error(c->tls, count) != SSL_ERROR_WANT_READ) fail("SSL_read");
    return count < 0 ? 0 : count;
  }
#endif
  long count = recv(c->fd, message, size, MSG_DONTWAIT | MSG_TRUNC);
  if (count == 0 || (count < 0 && errno != EAGAIN)) fail("recv");
  return count < 0 ? 0 : count;
}

// These two serve the connections that are ready, and give the number of round trips that ended.
static int serve_each(struct epoll_event *events, int ready, int reconnect) {
  int trips = 0;
  for (int i = 0; i < ready; i++) {
    Connection *c = events[i].data.ptr;
    if ((c->missing -= receive(c)) > 0) continue;
    trips++;
    if (reconnect) {
      close(c->fd);
      dial(c);
    }
    ask(c);
  }
  return trips;
}

static int serve_batch(struct epoll_event *events, int ready) {
  for (int i = 0; i < ready; i++)
    ring_add(IORING_OP_RECV, ((Connection *)events[i].data.ptr)->fd, message, size, MSG_DONTWAIT | MSG_TRUNC);
  if (ring_run() < 0) fail("io_uring_enter");
  for (int i = 0; i < ready; i++) {
    Connection *c = events[i].data.ptr;
    if ((errno = -ring.results[i]) == EAGAIN) continue;
    if (ring.results[i] <= 0) fail("recv");
    if ((c->missing -= ring.results[i]) > 0) continue;
    c->missing = size;
    ring_add(IORING_OP_SEND, c->fd, message, size, MSG_WAITALL);
  }
  int trips = ring_run();
  if (trips < 0) fail("io_uring_enter");
  for (int i = 0; i < trips; i++) {
    errno = -ring.results[i];
    if (ring.results[i] != size) fail("send");
  }
  return trips;
}

int main(int argc, char **argv) {
  if (argc != 6) return 2;
  int count = atoi(argv[2]), reconnect = !strcmp(argv[5], "reconnect");
  int batching = !strcmp(argv[5], "echo") && ring_open();
  double seconds = atof(argv[4]);
  port = atoi(argv[1]);
  size = atol(argv[3]);
  message = calloc(size, 1);
  poller = epoll_create1(0);
#ifdef WITH_TLS
  if (!strcmp(argv[5], "tls")) context = SSL_CTX_new(TLS_client_method());
#endif
  Connection *connections = calloc(count, sizeof *connections);
  for (int i = 0; i < count; i++) dial(&connections[i]);
  for (int i = 0; i < count; i++) ask(&connections[i]);

  // The first round warms the server up. The line after it tells the runner when to read the server's CPU time.
  for (int round = 0; round < 2; round++) {
    struct epoll_event events[BATCH];
    long trips = 0;
    double began = now();
    while (now() - began < seconds) {
      int ready = epoll_wait(poller, events, BATCH, 100);
      // A batch takes two system calls of its own, so one or two connections gain little from it.
      trips += batching && ready > 2 ? serve_batch(events, ready) : serve_each(events, ready, reconnect);
    }
    printf("%f\n", trips / (now() - began));
    fflush(stdout);
  }
  getchar(); // Stays until the runner has read this process's CPU time too.
}
