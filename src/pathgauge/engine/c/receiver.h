/* Reads Load PDUs from a connected UDP socket into a tally. */
#ifndef PG_RECEIVER_H
#define PG_RECEIVER_H

#include "pool.h"
#include "tally.h"

struct receiver {
    struct flow flow;
    pthread_mutex_t lock; /* tally and drained_ns; never held across a system call */
    struct tally tally;
    int64_t drained_ns; /* everything that arrived before this has been counted */
    pthread_mutex_t socket_lock; /* one reader at a time keeps the order; guards the rest */
    int64_t wall_minus_monotonic_ns, offset_before_step_ns;
    int64_t nap_ns, napped_at_ns, unread_budget_bytes, read_bytes;
    uint32_t kernel_drops;
    int most_segments, longest_bytes; /* of a message: in the whole test, and in the last read */
    int64_t singles, singles_since_ns; /* messages in a row that held one datagram */
    int64_t gro_off_at_ns;             /* 0 while the kernel may coalesce */
    bool headers_only;
    /* Only the reader uses these: what its last reading held, if that was one sub-interval. */
    int read_count;
    struct interval read_interval;
};

void receiver_init(struct receiver *receiver, int fd, const struct tally_config *config);
/* Drains the socket first, so a timeout is never judged on unread datagrams. Returns drained_ns. */
int64_t receiver_read(struct receiver *receiver, struct scratch *scratch, int64_t first_index,
                      struct tally_reading *reading);

#endif
