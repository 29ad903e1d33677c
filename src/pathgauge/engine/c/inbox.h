/* Reads the small datagrams, such as Status PDUs, that wait on many sockets. */
#ifndef PG_INBOX_H
#define PG_INBOX_H

#include <stddef.h>
#include <stdint.h>

enum { SMALL_BYTES = 400 }; /* more than any Status PDU; a longer datagram is cut short */

/* `wall_ns` is the kernel's timestamp, or 0. */
typedef void (*inbox_take)(void *context, int fd, const uint8_t *datagram, size_t length, int64_t wall_ns);

/* One bounded turn over those of the sockets that have something to read. */
void inbox_read(const int *fds, int count, inbox_take take, void *context);

#endif
