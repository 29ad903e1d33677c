/* Counts arriving Load PDUs. tally.py has the same rules, and explains them. */
#ifndef PG_TALLY_H
#define PG_TALLY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "rows.h"

enum { SEQUENCE_WINDOW = 65536, KEPT_INTERVALS = 64 };
enum { ECN_MASK = 3, ECN_CE = 3 };

struct spread {
    int64_t count, min_ns, max_ns;
    uint64_t sum_ns;
};

struct counts {
    int64_t datagrams, payload_bytes, lost, reordered, duplicates, local_drops, ce_marks;
    struct spread delay_variation, round_trip;
};

struct bucket {
    struct counts counts;
    int64_t first_sequence;  /* gaps from here on were charged to this bucket */
    int64_t last_arrival_ns; /* -1 while empty */
};

struct tally_config {
    int64_t interval_ns, wall_offset_ns, first_sequence;
    bool checksum;
};

/* What holds for the whole test so far. Times and -1 for "none yet". */
struct totals {
    int64_t datagrams, payload_bytes, strays, clock_steps, not_ect;
    int64_t first_arrival_ns, last_arrival_ns;
    int64_t least_transit_ns, least_round_trip_ns, latest_round_trip_ns;
    int64_t largest_payload_bytes;
    int traffic_class;
    bool stop_seen, peer_rx_stopped;
};

struct tally {
    struct tally_config config;
    struct totals totals;
    struct counts trial;
    struct row_log *log; /* NULL unless datagrams are exported */
    int64_t next_sequence, far_sequence, unexplained_drops;
    int64_t last_echo_ns, last_sent_ns, last_transit_ns;
    int64_t open_index;
    struct bucket buckets[KEPT_INTERVALS];
    uint64_t seen[SEQUENCE_WINDOW / 64];
};

struct interval {
    int64_t index, duration_ns;
    struct counts counts;
};

struct tally_reading {
    struct totals totals;
    struct counts trial;
    int interval_count;
    struct interval intervals[KEPT_INTERVALS];
};

void tally_init(struct tally *tally, const struct tally_config *config);
/* traffic_class is -1 when unknown. */
void tally_add(struct tally *tally, const uint8_t *datagram, size_t length, int64_t arrival_ns,
               int traffic_class);
/* Our own socket dropped up to this many datagrams just before the next one added. */
void tally_note_drops(struct tally *tally, int64_t datagrams);
/* Gives the finished sub-intervals from first_index on, and starts a new trial interval. */
void tally_read(struct tally *tally, int64_t first_index, struct tally_reading *reading);

#endif
