/* Worker threads, at most one per core, each serving many flows by deadline. */
#ifndef PG_POOL_H
#define PG_POOL_H

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

#include "load_header.h"

enum { SEND_BYTES = 256 * 1024, MESSAGE_BYTES = 65536, MAX_MESSAGES = 64 };

/* One thread's packet buffers. Pages that are never touched cost nothing. */
struct scratch {
    uint8_t zeros[SEND_BYTES], noise[SEND_BYTES];
    int headers_stride, headers_written; /* what must be wiped from `zeros` for another size */
    uint8_t messages[MAX_MESSAGES][MESSAGE_BYTES + 64]; /* staggered across the cache sets */
};

#define WHEN_POKED INT64_MAX
#define WHEN_READABLE (INT64_MAX - 1)

struct worker;

struct flow {
    int fd;
    /* Does one bounded piece of work. Returns when to be called again. */
    int64_t (*serve)(struct flow *flow, struct scratch *scratch);
    bool is_slow; /* to begin with, and until pool_note_fast */
    /* The rest belongs to the pool. */
    struct worker *worker;
    struct flow *next;
    int64_t due_ns;
    atomic_bool poked;
    bool leaving, left;
};

static inline int64_t clock_ns(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

/* Returns 0 or an errno. */
int pool_add(struct flow *flow);
/* The flow now has work enough to be worth a core of its own. Only its owner may call this. */
void pool_note_fast(struct flow *flow);
/* Has the flow served soon, whatever it last asked for. */
void pool_poke(struct flow *flow);
/* Returns once no worker uses the flow. A worker ends with its last flow. */
void pool_remove(struct flow *flow);

#endif
