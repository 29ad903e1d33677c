/* Sends paced Load PDUs on a connected UDP socket. */
#ifndef PG_SENDER_H
#define PG_SENDER_H

#include "pacer.h"
#include "pool.h"

struct sender_config {
    int header_bytes;
    int64_t wall_offset_ns, first_sequence;
    bool checksum, random_payload;
};

struct steering {
    int stream_count;
    struct stream streams[MAX_STREAMS];
    int64_t until_ns, echo_ns, echo_arrival_ns;
    int status_gaps;
    bool stop, rx_stopped;
};

struct sender_totals {
    int64_t datagrams, ip_bytes, stop_datagrams, refused_sends, oversize_sends;
    bool expired;
};

struct sender {
    struct flow flow;
    struct sender_config config;
    pthread_mutex_t lock; /* steering, pacer and totals; never held across a system call */
    struct steering steering;
    struct sender_totals totals;
    /* Only the worker thread uses these. */
    uint32_t next_sequence;
    uint64_t noise_state;
    bool can_segment;
    int unsegmentable_bytes; /* the payload size for which the kernel refused UDP_SEGMENT */
    struct pacer pacer;      /* last, since its slots would part the fields that each send uses */
};

struct sender_reading {
    struct sender_totals totals;
    int64_t first_slot;
    int slot_count;
    struct slot slots[KEPT_SLOTS];
};

void sender_init(struct sender *sender, int fd, const struct sender_config *config);
void sender_steer(struct sender *sender, const struct steering *steering);
void sender_read(struct sender *sender, int64_t first_slot, struct sender_reading *reading);

#endif
