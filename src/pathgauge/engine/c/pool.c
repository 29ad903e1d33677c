#include "pool.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

/* A sleep that nothing can end early costs a sixth less. Mail waits no longer than this for it. */
#define MAX_PLAIN_SLEEP_NS NS_PER_MS
/* Flows come and go in groups, and their owner waits for each: so stay attentive after mail. */
#define ATTENTIVE_NS (10 * NS_PER_MS)

enum {
    MAX_WORKERS = 64,
    MAX_FLOWS_PER_WORKER = 8192,
    GATHERED_FLOWS = 256, /* so many slow senders take about half of a core */
    SLOW_FLOWS_PER_FAST = GATHERED_FLOWS / 2, /* as work, a fast flow counts as a quarter of a core */
};

struct worker {
    pthread_t thread;
    pid_t owner;
    int wake_fd, slot, flow_count, slow_count; /* the slot and the counts are under pool_lock */
    atomic_bool has_mail;
    pthread_mutex_t lock; /* arrivals, quit, and each flow's leaving and left */
    pthread_cond_t flow_left;
    struct flow *arrivals;
    bool quit;
    /* Only the worker thread uses these. */
    struct flow *flows;
    int64_t attentive_until_ns;
    struct pollfd polled[MAX_FLOWS_PER_WORKER + 1];
    struct flow *polled_flows[MAX_FLOWS_PER_WORKER + 1];
    struct scratch scratch;
};

static pthread_mutex_t pool_lock = PTHREAD_MUTEX_INITIALIZER;
static struct worker *workers[MAX_WORKERS];

static void wake(struct worker *worker) { (void)eventfd_write(worker->wake_fd, 1); }

static void post_and_unlock(struct worker *worker) {
    atomic_store(&worker->has_mail, true);
    pthread_mutex_unlock(&worker->lock);
    wake(worker);
}

/* Takes in new flows and lets closing ones go. Returns false when the thread is to end. */
static bool read_mail(struct worker *worker) {
    if (!atomic_exchange(&worker->has_mail, false))
        return true;
    worker->attentive_until_ns = clock_ns(CLOCK_MONOTONIC) + ATTENTIVE_NS;
    pthread_mutex_lock(&worker->lock);
    while (worker->arrivals) {
        struct flow *flow = worker->arrivals;
        worker->arrivals = flow->next;
        flow->next = worker->flows;
        worker->flows = flow;
    }
    for (struct flow **link = &worker->flows; *link;) {
        struct flow *flow = *link;
        flow->left = flow->leaving;
        if (flow->left)
            *link = flow->next;
        else
            link = &flow->next;
    }
    pthread_cond_broadcast(&worker->flow_left);
    bool quit = worker->quit;
    pthread_mutex_unlock(&worker->lock);
    return !quit;
}

static void sleep_until(struct worker *worker, int64_t next_ns, nfds_t polled_count) {
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC), wait_ns = max64(0, next_ns - now_ns);
    if (!wait_ns && polled_count == 1)
        return;
    struct timespec wait = {wait_ns / NS_PER_S, wait_ns % NS_PER_S};
    if (wait_ns <= MAX_PLAIN_SLEEP_NS && polled_count == 1 && now_ns > worker->attentive_until_ns) {
        nanosleep(&wait, NULL);
        return;
    }
    if (ppoll(worker->polled, polled_count, next_ns >= WHEN_READABLE ? NULL : &wait, NULL) <= 0)
        return;
    eventfd_t wakes;
    if (worker->polled[0].revents)
        (void)eventfd_read(worker->wake_fd, &wakes);
    for (nfds_t at = 1; at < polled_count; at++)
        if (worker->polled[at].revents)
            worker->polled_flows[at]->due_ns = 0;
}

static void *work(void *argument) {
    struct worker *worker = argument;
    worker->polled[0] = (struct pollfd){.fd = worker->wake_fd, .events = POLLIN};
    while (read_mail(worker)) {
        int64_t now_ns = clock_ns(CLOCK_MONOTONIC), next_ns = WHEN_POKED;
        nfds_t polled_count = 1;
        for (struct flow *flow = worker->flows; flow; flow = flow->next) {
            bool poked = atomic_load(&flow->poked) && atomic_exchange(&flow->poked, false);
            if (poked || flow->due_ns <= now_ns)
                flow->due_ns = flow->serve(flow, &worker->scratch);
            if (flow->due_ns == WHEN_READABLE) {
                worker->polled[polled_count] = (struct pollfd){.fd = flow->fd, .events = POLLIN};
                worker->polled_flows[polled_count++] = flow;
            }
            next_ns = min64(next_ns, flow->due_ns);
        }
        sleep_until(worker, next_ns, polled_count);
    }
    return NULL;
}

static void free_worker(struct worker *worker) {
    close(worker->wake_fd);
    pthread_cond_destroy(&worker->flow_left);
    pthread_mutex_destroy(&worker->lock);
    munmap(worker, sizeof *worker);
}

static int start_worker(int slot) {
    /* Not calloc: once it takes these megabytes from its heap, it touches them all and keeps them. */
    struct worker *worker =
        mmap(NULL, sizeof *worker, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (worker == MAP_FAILED)
        return ENOMEM;
    worker->slot = slot, worker->owner = getpid();
    pthread_mutex_init(&worker->lock, NULL);
    pthread_cond_init(&worker->flow_left, NULL);
    worker->wake_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    int error = worker->wake_fd < 0 ? errno : 0;
    if (!error) {
        /* Signals are for the program's own threads. */
        sigset_t all, before;
        sigfillset(&all);
        pthread_sigmask(SIG_SETMASK, &all, &before);
        error = pthread_create(&worker->thread, NULL, work, worker);
        pthread_sigmask(SIG_SETMASK, &before, NULL);
    }
    if (error) {
        free_worker(worker);
        return error;
    }
    pthread_setname_np(worker->thread, "pathgauge-load");
    workers[slot] = worker;
    return 0;
}

static int flows_in(int slot) { return workers[slot] ? workers[slot]->flow_count : 0; }

static int slow_in(int slot) { return workers[slot] ? workers[slot]->slow_count : 0; }

/* Lower is better. Slow flows gather, so that one wake-up serves them all. Fast ones spread out.
 * `own` is the worker that has the flow already, if any: a flow is not in its own way. */
static int rank_of(int slot, bool is_slow, const struct worker *own) {
    int slow = slow_in(slot), fast = flows_in(slot) - slow;
    if (own && own->slot == slot)
        fast--;
    if (!is_slow)
        return fast * SLOW_FLOWS_PER_FAST + slow;
    if (slow && slow < GATHERED_FLOWS)
        return -slow;
    return slow * MAX_FLOWS_PER_WORKER + fast; /* the fewest slow flows, and then the fewest fast */
}

/* The flow's own worker wins a tie. */
static int best_slot(bool is_slow, const struct worker *own) {
    cpu_set_t cores;
    int usable = sched_getaffinity(0, sizeof cores, &cores) ? 1 : CPU_COUNT(&cores);
    int best = own ? own->slot : 0;
    for (int slot = 0; slot < min64(usable, MAX_WORKERS); slot++) {
        if (workers[slot] && workers[slot]->owner != getpid())
            workers[slot] = NULL; /* threads do not survive fork() */
        if (rank_of(slot, is_slow, own) < rank_of(best, is_slow, own))
            best = slot;
    }
    return best;
}

/* Counts one more flow on a worker, and starts that if need be. Sets `chosen` only on success. */
static int reserve(int slot, bool is_slow, struct worker **chosen) {
    int error = workers[slot] ? 0 : start_worker(slot);
    if (error || flows_in(slot) == MAX_FLOWS_PER_WORKER)
        return error ? error : EMFILE;
    *chosen = workers[slot];
    workers[slot]->flow_count++, workers[slot]->slow_count += is_slow;
    return 0;
}

static void hand_over(struct flow *flow, struct worker *worker) {
    pthread_mutex_lock(&worker->lock);
    flow->worker = worker, flow->leaving = flow->left = false;
    flow->next = worker->arrivals;
    worker->arrivals = flow;
    post_and_unlock(worker);
}

int pool_add(struct flow *flow) {
    struct worker *worker;
    pthread_mutex_lock(&pool_lock);
    int error = reserve(best_slot(flow->is_slow, NULL), flow->is_slow, &worker);
    pthread_mutex_unlock(&pool_lock);
    if (!error)
        hand_over(flow, worker);
    return error;
}

void pool_note_fast(struct flow *flow) {
    struct worker *from = flow->worker, *to = from;
    if (!flow->is_slow || !from || from->owner != getpid())
        return;
    pthread_mutex_lock(&pool_lock);
    flow->is_slow = false, from->slow_count--;
    int slot = best_slot(false, from);
    if (slot != from->slot)
        (void)reserve(slot, false, &to); /* if that fails, the flow stays where it is */
    pthread_mutex_unlock(&pool_lock);
    if (to != from) {
        pool_remove(flow);
        hand_over(flow, to);
    }
}

void pool_poke(struct flow *flow) {
    atomic_store(&flow->poked, true);
    if (flow->worker)
        wake(flow->worker);
}

void pool_remove(struct flow *flow) {
    struct worker *worker = flow->worker;
    flow->worker = NULL;
    if (!worker || worker->owner != getpid())
        return;
    pthread_mutex_lock(&worker->lock);
    flow->leaving = true;
    atomic_store(&worker->has_mail, true);
    wake(worker);
    while (!flow->left)
        pthread_cond_wait(&worker->flow_left, &worker->lock);
    pthread_mutex_unlock(&worker->lock);

    pthread_mutex_lock(&pool_lock);
    worker->slow_count -= flow->is_slow;
    bool was_last = !--worker->flow_count;
    if (was_last)
        workers[worker->slot] = NULL;
    pthread_mutex_unlock(&pool_lock);
    if (was_last) {
        pthread_mutex_lock(&worker->lock);
        worker->quit = true;
        post_and_unlock(worker);
        pthread_join(worker->thread, NULL);
        free_worker(worker);
    }
}
