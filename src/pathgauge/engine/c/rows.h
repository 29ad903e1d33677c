/* A bounded log of single datagrams, for export. rows.py is the same log, and names the fields. */
#ifndef PG_ROWS_H
#define PG_ROWS_H

#include <stdbool.h>
#include <stdint.h>

enum { MAX_ROWS = 16384 };

struct row {
    int64_t sequence, payload_bytes, traffic_class, sent_ns, arrival_ns;
    int64_t echo_ns, held_ms, status_gaps;
};

struct row_log {
    bool every_datagram;
    int64_t count, dropped;
    struct row rows[MAX_ROWS];
};

static inline void row_log_add(struct row_log *log, const struct row *row) {
    if (!row->echo_ns && !log->every_datagram)
        return;
    if (log->count < MAX_ROWS)
        log->rows[log->count++] = *row;
    else
        log->dropped++;
}

#endif
