/* Arithmetic over many RTP packets at once. columns.py has the same functions, and explains them.
 * Inputs need not be aligned. Each output has room for one value for each input. */
#ifndef PG_COLUMNS_H
#define PG_COLUMNS_H

#include "walk.h"

struct jitter { int64_t count; double total_ns, last_ns, most_ns; };

struct jitter estimate_jitter(struct bytes rows, double tick_ns, double jitter_ns, double limit_ns);
size_t find_breaks(struct bytes rows, int64_t most_step, int64_t clock_step_ns, int64_t *out);
size_t extend_sequences(struct bytes rows, int64_t base, int64_t *out);
size_t timestamp_steps(struct bytes rows, uint32_t previous, double *out);
size_t transits(struct bytes rows, struct bytes steps, int64_t origin_ns, double *ticks, double tick_ns, double *out);
size_t find_changes(struct bytes values, int64_t *out);
size_t find_outside(struct bytes values, double low, double high, int64_t *out);
void extremes(struct bytes values, double *least, double *most);
void arrival_range(struct bytes rows, int64_t *first_ns, int64_t *last_ns);

#endif
