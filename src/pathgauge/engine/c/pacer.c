#include "pacer.h"

#include "load_header.h"

#define SLOT_NS (50 * NS_PER_MS)
#define MAX_BACKLOG_S 0.015
/* Slow streams send on a grid, so that one wake-up serves many. It is at most half of their period. */
#define SLOW_GRID_NS (2 * NS_PER_MS)

enum { ONE_MESSAGE = 52 };

void pacer_init(struct pacer *pacer, int header_bytes, int64_t now_ns) {
    *pacer = (struct pacer){.header_bytes = header_bytes, .started_ns = now_ns, .accrued_ns = now_ns};
}

static struct slot *slot_at(struct pacer *pacer, int64_t now_ns) {
    int64_t index = (now_ns - pacer->started_ns) / SLOT_NS;
    while (pacer->open_slot < index)
        pacer->slots[++pacer->open_slot % KEPT_SLOTS] = (struct slot){0};
    return &pacer->slots[pacer->open_slot % KEPT_SLOTS];
}

static void accrue(struct pacer *pacer, int64_t now_ns) {
    if (now_ns <= pacer->accrued_ns)
        return;
    double elapsed_s = (double)(now_ns - pacer->accrued_ns) / 1e9;
    pacer->accrued_ns = now_ns;
    struct slot *slot = slot_at(pacer, now_ns);
    for (struct transmitter *tx = pacer->tx; tx < pacer->tx + pacer->tx_count; tx++) {
        double most = tx->batch + tx->stream.datagrams_per_s * MAX_BACKLOG_S;
        tx->credit += elapsed_s * tx->stream.datagrams_per_s;
        if (tx->credit > most) {
            int packet_bytes = tx->stream.payload_bytes + pacer->header_bytes;
            slot->missed_bytes += (int64_t)((tx->credit - most) * packet_bytes);
            tx->credit = most;
        }
    }
}

static int batch_for(double datagrams_per_s) {
    int64_t per_ms = (int64_t)(datagrams_per_s / 1000);
    return (int)max64(1, max64(min64(per_ms, ONE_MESSAGE), min64(per_ms / 4, MAX_BATCH)));
}

void pacer_set(struct pacer *pacer, const struct stream *streams, int count, bool restart,
               int64_t now_ns) {
    accrue(pacer, now_ns);
    for (int at = 0; at < count; at++) {
        struct transmitter *tx = &pacer->tx[at];
        if (restart || at >= pacer->tx_count)
            tx->credit = restart && at == 0;
        if (restart || tx->stream.datagrams_per_s != streams[at].datagrams_per_s)
            tx->not_before_ns = 0;
        tx->stream = streams[at];
        tx->batch = batch_for(streams[at].datagrams_per_s);
    }
    pacer->tx_count = count;
}

int pacer_due(struct pacer *pacer, int at, int64_t now_ns) {
    accrue(pacer, now_ns);
    const struct transmitter *tx = &pacer->tx[at];
    bool due = at < pacer->tx_count && now_ns >= tx->not_before_ns && tx->credit >= tx->batch;
    return due ? tx->batch : 0;
}

void pacer_spend(struct pacer *pacer, int at, int sent, int payload_bytes, int64_t now_ns) {
    struct transmitter *tx = &pacer->tx[at];
    tx->credit -= sent;
    /* Catch up at twice the rate. Sleeps are coarse, so short batches may run together, while they
     * hold no more than 1 ms of the rate between them. */
    int64_t half_ns = (int64_t)((sent ? sent : tx->batch) * 0.5e9 / tx->stream.datagrams_per_s);
    int64_t leeway_ns = sent ? max64(0, NS_PER_MS / 2 - half_ns) : 0;
    tx->not_before_ns = max64(tx->not_before_ns, now_ns - leeway_ns) + half_ns;
    slot_at(pacer, now_ns)->sent_bytes += (int64_t)sent * (payload_bytes + pacer->header_bytes);
}

int64_t pacer_next_ns(const struct pacer *pacer) {
    int64_t next_ns = INT64_MAX;
    for (const struct transmitter *tx = pacer->tx; tx < pacer->tx + pacer->tx_count; tx++) {
        double wait_ns = (tx->batch - tx->credit) * 1e9 / tx->stream.datagrams_per_s;
        int64_t due_ns = pacer->accrued_ns + (int64_t)wait_ns + 1;
        /* A stream that is behind leaves the grid, which would keep it from catching up. */
        if (tx->stream.datagrams_per_s <= SLOW_STREAM_PER_S && due_ns > tx->not_before_ns)
            due_ns += SLOW_GRID_NS - 1 - (due_ns + SLOW_GRID_NS - 1) % SLOW_GRID_NS;
        next_ns = min64(next_ns, max64(due_ns, tx->not_before_ns));
    }
    return next_ns;
}

int pacer_read(struct pacer *pacer, int64_t *first, struct slot *slots) {
    *first = max64(*first, max64(0, pacer->open_slot - KEPT_SLOTS + 1));
    int count = 0;
    for (int64_t index = *first; index < pacer->open_slot; index++)
        slots[count++] = pacer->slots[index % KEPT_SLOTS];
    return count;
}
