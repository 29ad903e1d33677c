/* What the scenarios share. The build renames the core's system calls, so that they reach the
 * stand-ins here: an input decides the time and all that the kernel says, and replays exactly. */
#ifndef PG_FUZZ_SCENARIO_H
#define PG_FUZZ_SCENARIO_H

#include <stddef.h>

#include "pacer.h"
#include "pool.h"
#include "require.h"

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define PICK(...) ((const int64_t[]){__VA_ARGS__}[take(1) % COUNT_OF(((int64_t[]){__VA_ARGS__}))])

extern int64_t monotonic_now_ns, wall_offset_now_ns;
extern struct scratch shared_scratch;

bool has_input(void);
/* The input's next 1 to 4 bytes as a number. Past the end they are zeros. */
int64_t take(int bytes);
/* From nothing to 4.5 minutes, with every order of magnitude as likely. */
int64_t take_span_ns(void);
/* Anything that module.c lets through. Returns the count. */
int take_streams(struct stream *streams);

void play_tally(void);
void play_pacer(void);
void play_receiver(void);
void play_sender(void);
void play_reflection(void);

#endif
