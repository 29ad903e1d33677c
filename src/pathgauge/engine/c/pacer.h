/* Decides when Load PDUs are due. pacer.py has the same rules, and explains them. */
#ifndef PG_PACER_H
#define PG_PACER_H

#include <stdbool.h>
#include <stdint.h>

#define SLOW_STREAM_PER_S 250.0 /* so few that waking up costs more than sending */

enum { MAX_STREAMS = 3, MAX_BATCH = 208, MAX_PAYLOAD_BYTES = 8972, KEPT_SLOTS = 256 };

struct stream {
    int payload_bytes;
    double datagrams_per_s;
};

struct transmitter {
    struct stream stream;
    int batch;
    double credit; /* datagrams owed */
    int64_t not_before_ns;
};

/* IP-layer bytes in one 50 ms slot (RFC 9097 §7). */
struct slot {
    int64_t sent_bytes, missed_bytes;
};

struct pacer {
    int header_bytes, tx_count;
    struct transmitter tx[MAX_STREAMS];
    int64_t started_ns, accrued_ns, open_slot;
    struct slot slots[KEPT_SLOTS];
};

void pacer_init(struct pacer *pacer, int header_bytes, int64_t now_ns);
/* With `restart`, what was owed is forgotten and one datagram is due at once. */
void pacer_set(struct pacer *pacer, const struct stream *streams, int count, bool restart,
               int64_t now_ns);
/* How many datagrams of a transmitter to send now. */
int pacer_due(struct pacer *pacer, int at, int64_t now_ns);
void pacer_spend(struct pacer *pacer, int at, int sent, int payload_bytes, int64_t now_ns);
int64_t pacer_next_ns(const struct pacer *pacer);
/* Copies the finished slots from *first on, moving *first past any no longer kept. */
int pacer_read(struct pacer *pacer, int64_t *first, struct slot *slots);

#endif
