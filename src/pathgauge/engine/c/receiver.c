#include "receiver.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <stdlib.h>
#include <sys/socket.h>

#ifndef UDP_GRO
#define UDP_GRO 104
#endif

#define MIN_NAP_NS (50 * NS_PER_US)
#define MAX_NAP_NS (120 * NS_PER_MS) /* each reading drains the socket too, 20 times a second */
#define NAP_GRID_NS NS_PER_MS
#define LONGEST_NAP_GRID_NS (20 * NS_PER_MS) /* coarser, yet it cuts such a nap by a sixth at most */
#define CLOCK_STEP_NS (2 * NS_PER_MS)
#define SINGLES_WINDOW_NS (40 * NS_PER_MS)
#define GRO_SETTLE_NS (20 * NS_PER_MS)
#define GRO_RETRY_NS (2 * NS_PER_S)

enum {
    BYTES_PER_READ = 2 * MESSAGE_BYTES, /* so little that the next read finds its buffers in the cache */
    KERNEL_OVERHEAD_BYTES = 1100, /* what a message costs in the socket buffer beyond its payload */
    MAX_UNREAD_BYTES = 1 << 20,
    CONTROL_BYTES = 128,
    MESSAGES_PER_TURN = 4 * MAX_MESSAGES, /* or this many reads: then the other flows are served */
    READS_PER_TURN = 16,
    TURNS_PER_READING = 4, /* enough for all that a nap leaves unread, so that a report is up to date */
    MANY_SINGLES = 4096, /* in one window: 1 Gbit/s */
};

struct envelope {
    int64_t wall_ns; /* 0 without a kernel timestamp */
    int segment_bytes, traffic_class;
    uint32_t kernel_drops;
};

static struct envelope open_envelope(struct msghdr *message, const struct receiver *receiver) {
    struct envelope envelope = {.traffic_class = receiver->tally.totals.traffic_class,
                                .kernel_drops = receiver->kernel_drops};
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        int level = item->cmsg_level, type = item->cmsg_type;
        if (level == SOL_SOCKET && type == SCM_TIMESTAMPNS) {
            struct timespec stamp;
            memcpy(&stamp, CMSG_DATA(item), sizeof stamp);
            envelope.wall_ns = stamp.tv_sec * NS_PER_S + stamp.tv_nsec;
        } else if (level == SOL_SOCKET && type == SO_RXQ_OVFL) {
            memcpy(&envelope.kernel_drops, CMSG_DATA(item), sizeof(uint32_t));
        } else if (level == IPPROTO_UDP && type == UDP_GRO) {
            memcpy(&envelope.segment_bytes, CMSG_DATA(item), sizeof(int));
        } else if (level == IPPROTO_IP && type == IP_TOS) {
            envelope.traffic_class = *CMSG_DATA(item);
        } else if (level == IPPROTO_IPV6 && type == IPV6_TCLASS) {
            memcpy(&envelope.traffic_class, CMSG_DATA(item), sizeof(int));
        }
    }
    return envelope;
}

/* Reads both clocks, again if we were preempted between them. */
static int64_t wall_minus_monotonic_ns(int64_t *now_ns) {
    for (int tries = 1;; tries++) {
        int64_t before_ns = clock_ns(CLOCK_MONOTONIC), wall_ns = clock_ns(CLOCK_REALTIME);
        *now_ns = clock_ns(CLOCK_MONOTONIC);
        if (*now_ns - before_ns < 20 * NS_PER_US || tries == 10)
            return wall_ns - *now_ns;
    }
}

/* The kernel stamps by the wall clock, so a datagram queued before a step has the old offset. */
static int64_t arrival_ns(const struct receiver *receiver, int64_t wall_ns, int64_t now_ns) {
    if (!wall_ns)
        return now_ns;
    int64_t by_new_ns = wall_ns - receiver->wall_minus_monotonic_ns;
    int64_t by_old_ns = wall_ns - receiver->offset_before_step_ns;
    bool old_is_nearer = llabs(now_ns - by_old_ns) < llabs(now_ns - by_new_ns);
    return min64(now_ns, old_is_nearer ? by_old_ns : by_new_ns);
}

static void count_message(struct receiver *receiver, struct mmsghdr *message, int64_t now_ns) {
    struct envelope envelope = open_envelope(&message->msg_hdr, receiver);
    int64_t length = message->msg_len, at_ns = arrival_ns(receiver, envelope.wall_ns, now_ns);
    int64_t step = envelope.segment_bytes > 0 ? envelope.segment_bytes : max64(length, 1);
    receiver->most_segments = (int)max64(receiver->most_segments, (length + step - 1) / step);
    receiver->longest_bytes = (int)max64(receiver->longest_bytes, min64(length, MESSAGE_BYTES));
    receiver->singles = length > step ? 0 : receiver->singles + 1;
    receiver->read_bytes += length + KERNEL_OVERHEAD_BYTES;
    /* The kernel counts a dropped coalesced message once. */
    uint32_t dropped = envelope.kernel_drops - receiver->kernel_drops;
    receiver->kernel_drops = envelope.kernel_drops;
    tally_note_drops(&receiver->tally, (int64_t)dropped * receiver->most_segments);
    const struct iovec *copied = message->msg_hdr.msg_iov;
    int64_t at = 0;
    do
        tally_add(&receiver->tally, (const uint8_t *)copied->iov_base + at,
                  (size_t)min64(step, length - at), at_ns, envelope.traffic_class);
    while ((at += step) < length && at + LOAD_HEADER_BYTES <= (int64_t)copied->iov_len);
}

static void set_coalescing(struct receiver *receiver, int on) {
    /* A kernel without it delivers datagrams singly: slower, and just as right. */
    (void)setsockopt(receiver->flow.fd, IPPROTO_UDP, UDP_GRO, &on, sizeof on);
}

static void set_markings(struct receiver *receiver, int on) {
    (void)setsockopt(receiver->flow.fd, IPPROTO_IP, IP_RECVTOS, &on, sizeof on);
    (void)setsockopt(receiver->flow.fd, IPPROTO_IPV6, IPV6_RECVTCLASS, &on, sizeof on);
}

/* Only the headers matter, but a coalesced message must be copied whole to reach them. So where a
 * fast load shows that nothing coalesces, switch that off and copy headers alone; and ask again now
 * and then. The kernel may still queue a coalesced message just after the switch: wait that out. */
static void choose_read_size(struct receiver *receiver, int64_t now_ns) {
    if (receiver->gro_off_at_ns) {
        int64_t read_up_to_ns = receiver->tally.totals.last_arrival_ns;
        receiver->headers_only |= read_up_to_ns > receiver->gro_off_at_ns + GRO_SETTLE_NS;
        if (now_ns < receiver->gro_off_at_ns + GRO_RETRY_NS)
            return;
        receiver->headers_only = false, receiver->gro_off_at_ns = 0;
        set_coalescing(receiver, 1);
        set_markings(receiver, 1);
    } else if (receiver->singles >= MANY_SINGLES) {
        set_coalescing(receiver, 0);
        /* Without ECN there are no marks to count, and a sample of the DSCP is enough. */
        set_markings(receiver, receiver->tally.totals.traffic_class & ECN_MASK);
        receiver->gro_off_at_ns = clock_ns(CLOCK_MONOTONIC);
    } else if (now_ns < receiver->singles_since_ns + SINGLES_WINDOW_NS) {
        return;
    }
    receiver->singles = 0, receiver->singles_since_ns = now_ns;
}

/* One system call. Returns whether it emptied the socket. */
static bool read_messages(struct receiver *receiver, struct scratch *scratch, int wanted) {
    struct mmsghdr messages[MAX_MESSAGES];
    struct iovec vectors[MAX_MESSAGES];
    uint8_t headers[MAX_MESSAGES][LOAD_HEADER_BYTES];
    _Alignas(struct cmsghdr) char controls[MAX_MESSAGES][CONTROL_BYTES];
    for (int at = 0; at < wanted; at++) {
        vectors[at] = receiver->headers_only
                          ? (struct iovec){headers[at], LOAD_HEADER_BYTES}
                          : (struct iovec){scratch->messages[at], MESSAGE_BYTES};
        messages[at].msg_hdr = (struct msghdr){.msg_iov = &vectors[at],
                                               .msg_iovlen = 1,
                                               .msg_control = controls[at],
                                               .msg_controllen = CONTROL_BYTES};
    }
    int64_t asked_ns = clock_ns(CLOCK_MONOTONIC), now_ns;
    int got = recvmmsg(receiver->flow.fd, messages, (unsigned)wanted, MSG_DONTWAIT | MSG_TRUNC, NULL);
    /* Any other error is a pending ICMP message, which this call has now cleared. */
    bool drained = got < 0 ? errno == EAGAIN : got < wanted;
    int64_t offset_ns = wall_minus_monotonic_ns(&now_ns);
    bool stepped = llabs(offset_ns - receiver->wall_minus_monotonic_ns) > CLOCK_STEP_NS;
    if (stepped)
        receiver->offset_before_step_ns = receiver->wall_minus_monotonic_ns;
    receiver->wall_minus_monotonic_ns = offset_ns;
    if (got > 0)
        receiver->longest_bytes = 0;

    pthread_mutex_lock(&receiver->lock);
    receiver->tally.totals.clock_steps += stepped;
    for (int at = 0; at < got; at++)
        count_message(receiver, &messages[at], now_ns);
    if (drained)
        receiver->drained_ns = asked_ns;
    pthread_mutex_unlock(&receiver->lock);
    /* A step seen only now may have come after the call, and after one more datagram. */
    if (drained && !stepped)
        receiver->offset_before_step_ns = offset_ns;
    choose_read_size(receiver, now_ns);
    return drained;
}

static bool drain(struct receiver *receiver, struct scratch *scratch) {
    for (int reads = 0, messages = 0; reads < READS_PER_TURN && messages < MESSAGES_PER_TURN; reads++) {
        int wanted = (int)min64(MAX_MESSAGES, BYTES_PER_READ / max64(receiver->longest_bytes, 1));
        if (read_messages(receiver, scratch, wanted))
            return true;
        messages += wanted;
    }
    return false;
}

/* The kernel stamps arrivals, so reading late costs nothing but buffer. Sleeping, and not waking
 * per datagram saves most of the CPU time; it lasts while a small part of the buffer fills. */
static int64_t next_visit_ns(struct receiver *receiver) {
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC), read_bytes = receiver->read_bytes;
    int64_t elapsed_ns = min64(now_ns - receiver->napped_at_ns, NS_PER_S);
    receiver->read_bytes = 0, receiver->napped_at_ns = now_ns;
    if (!read_bytes) {
        receiver->nap_ns = max64(MIN_NAP_NS, receiver->nap_ns / 2);
        return WHEN_READABLE;
    }
    int64_t filling_ns = elapsed_ns * receiver->unread_budget_bytes / read_bytes;
    receiver->nap_ns = max64(MIN_NAP_NS, min64(filling_ns, min64(4 * receiver->nap_ns, MAX_NAP_NS)));
    int64_t due_ns = now_ns + receiver->nap_ns;
    /* Long sleeps end on a shared grid, so that one wake-up serves many flows. */
    int64_t grid_ns = receiver->nap_ns == MAX_NAP_NS ? LONGEST_NAP_GRID_NS : NAP_GRID_NS;
    return receiver->nap_ns > 2 * NAP_GRID_NS ? due_ns - due_ns % grid_ns : due_ns;
}

static int64_t serve(struct flow *flow, struct scratch *scratch) {
    struct receiver *receiver = (struct receiver *)flow;
    pthread_mutex_lock(&receiver->socket_lock);
    int64_t next_ns = drain(receiver, scratch) ? next_visit_ns(receiver) : 0;
    pthread_mutex_unlock(&receiver->socket_lock);
    return next_ns;
}

void receiver_init(struct receiver *receiver, int fd, const struct tally_config *config) {
    memset(receiver, 0, sizeof *receiver);
    receiver->flow.fd = fd, receiver->flow.serve = serve;
    pthread_mutex_init(&receiver->lock, NULL);
    pthread_mutex_init(&receiver->socket_lock, NULL);
    tally_init(&receiver->tally, config);
    receiver->wall_minus_monotonic_ns = wall_minus_monotonic_ns(&receiver->napped_at_ns);
    receiver->offset_before_step_ns = receiver->wall_minus_monotonic_ns;
    receiver->nap_ns = MIN_NAP_NS, receiver->most_segments = 1;

    set_coalescing(receiver, 1);
    int buffer_bytes = 0;
    (void)getsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer_bytes, &(socklen_t){sizeof buffer_bytes});
    receiver->unread_budget_bytes = min64(buffer_bytes / 8, MAX_UNREAD_BYTES);
}

int64_t receiver_read(struct receiver *receiver, struct scratch *scratch, int64_t first_index,
                      struct tally_reading *reading) {
    /* If the worker holds the socket, it is draining it right now. */
    if (receiver->flow.fd >= 0 && !pthread_mutex_trylock(&receiver->socket_lock)) {
        for (int turns = 1; !drain(receiver, scratch) && turns < TURNS_PER_READING; turns++)
            continue;
        pthread_mutex_unlock(&receiver->socket_lock);
    }
    pthread_mutex_lock(&receiver->lock);
    tally_read(&receiver->tally, first_index, reading);
    int64_t drained_ns = receiver->drained_ns;
    pthread_mutex_unlock(&receiver->lock);
    return drained_ns;
}
