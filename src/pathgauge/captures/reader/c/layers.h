/* What links.c and packets.c share. A layer checks a length before it reads, and calls the next. */
#ifndef PG_LAYERS_H
#define PG_LAYERS_H

#include "walk.h"

enum { MAX_DEPTH = 16 }; /* EtherTypes and IP headers in one frame */

struct walk {
    const struct frame *frame;
    struct sink *sink;
    unsigned depth;
};

#define NEED(data, count) do { if ((data).size < (size_t)(count)) return MALFORMED; } while (0)
#define DESCEND(walk) do { if (++(walk).depth > MAX_DEPTH) return TOO_DEEP; } while (0)

/* Like Python's data[count:] and data[:count], these never reach past the end. */
static inline struct bytes after(struct bytes data, size_t count) {
    count = count < data.size ? count : data.size;
    return (struct bytes){data.at + count, data.size - count};
}

static inline struct bytes first(struct bytes data, size_t count) {
    return (struct bytes){data.at, count < data.size ? count : data.size};
}

enum content walk_ethernet(struct walk, struct bytes);
enum content walk_ether_type(struct walk, uint32_t type, struct bytes);
enum content walk_mpls(struct walk, struct bytes);
enum content walk_gre(struct walk, struct bytes);
enum content walk_ip(struct walk, struct bytes);
/* Sets `is_tunnel` if the port is a tunnel's and the payload starts like its header. */
enum content walk_udp_tunnel(struct walk, uint32_t port, struct bytes, bool *is_tunnel);

#endif
