#include "columns.h"

#include <math.h>
#include <string.h>

#define ROWS(data) ((data).size / sizeof(struct rtp_row))
#define VALUES(data) ((data).size / sizeof(double))

static struct rtp_row row_at(struct bytes rows, size_t index) {
    struct rtp_row row;
    memcpy(&row, rows.at + index * sizeof row, sizeof row);
    return row;
}

static double value_at(struct bytes values, size_t index) {
    double value;
    memcpy(&value, values.at + index * sizeof value, sizeof value);
    return value;
}

/* Without overflow, whatever the two are. */
static int64_t minus(int64_t later, int64_t earlier) { return (int64_t)((uint64_t)later - (uint64_t)earlier); }

struct jitter estimate_jitter(struct bytes rows, double tick_ns, double jitter_ns, double limit_ns) {
    struct jitter found = {.last_ns = jitter_ns};
    for (size_t at = 1; at < ROWS(rows); at++) {
        struct rtp_row row = row_at(rows, at), before = row_at(rows, at - 1);
        double sent_ns = (int32_t)(row.timestamp - before.timestamp) * tick_ns;
        double difference_ns = fabs((double)minus(row.time_ns, before.time_ns) - sent_ns);
        if (difference_ns <= limit_ns) {
            found.last_ns += (difference_ns - found.last_ns) / 16;
            found.most_ns = found.last_ns > found.most_ns ? found.last_ns : found.most_ns;
            found.total_ns += found.last_ns;
            found.count++;
        }
    }
    return found;
}

size_t find_breaks(struct bytes rows, int64_t most_step, int64_t clock_step_ns, int64_t *out) {
    size_t count = 0;
    for (size_t at = 0; at < ROWS(rows); at++) {
        struct rtp_row row = row_at(rows, at), before = row_at(rows, at ? at - 1 : 0);
        int step = row.sequence - before.sequence;
        if (step <= 0 || step > most_step || minus(before.time_ns, row.time_ns) > clock_step_ns)
            out[count++] = (int64_t)at;
    }
    return count;
}

size_t extend_sequences(struct bytes rows, int64_t base, int64_t *out) {
    for (size_t at = 0; at < ROWS(rows); at++)
        out[at] = minus(base, -(int64_t)row_at(rows, at).sequence);
    return ROWS(rows);
}

size_t timestamp_steps(struct bytes rows, uint32_t previous, double *out) {
    for (size_t at = 0; at < ROWS(rows); previous = row_at(rows, at++).timestamp)
        out[at] = (int32_t)(row_at(rows, at).timestamp - previous);
    return ROWS(rows);
}

size_t transits(struct bytes rows, struct bytes steps, int64_t origin_ns, double *ticks, double tick_ns, double *out) {
    size_t count = ROWS(rows) < VALUES(steps) ? ROWS(rows) : VALUES(steps);
    for (size_t at = 0; at < count; at++) {
        *ticks += value_at(steps, at);
        out[at] = (double)minus(row_at(rows, at).time_ns, origin_ns) - *ticks * tick_ns;
    }
    return count;
}

size_t find_changes(struct bytes values, int64_t *out) {
    size_t count = 0;
    for (size_t at = 0; at < VALUES(values); at++)
        if (!at || value_at(values, at) != value_at(values, at - 1))
            out[count++] = (int64_t)at;
    return count;
}

size_t find_outside(struct bytes values, double low, double high, int64_t *out) {
    size_t count = 0;
    for (size_t at = 0; at < VALUES(values); at++)
        if (value_at(values, at) < low || value_at(values, at) > high)
            out[count++] = (int64_t)at;
    return count;
}

void extremes(struct bytes values, double *least, double *most) {
    *least = INFINITY, *most = -INFINITY;
    for (size_t at = 0; at < VALUES(values); at++) {
        double value = value_at(values, at);
        *least = value < *least ? value : *least;
        *most = value > *most ? value : *most;
    }
}

void arrival_range(struct bytes rows, int64_t *first_ns, int64_t *last_ns) {
    *first_ns = INT64_MAX, *last_ns = 0;
    for (size_t at = 0; at < ROWS(rows); at++) {
        int64_t time_ns = row_at(rows, at).time_ns;
        *first_ns = time_ns < *first_ns ? time_ns : *first_ns;
        *last_ns = time_ns > *last_ns ? time_ns : *last_ns;
    }
}
