/* The receiver on a stand-in socket, against a tally that gets each datagram singly, at its true
 * time. Coalescing, header-only reads and steps of the wall clock must make no difference. */
#include <errno.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#include "receiver.h"
#include "scenario.h"

enum { MAX_QUEUED = 2048, MAX_DATAGRAMS = 2048, MAX_SEGMENTS = 128, MAX_MESSAGE_BYTES = 65507 };

struct message {
    int64_t first_sequence, length, segment_bytes, arrival_ns, stamp_ns, drops;
    int traffic_class;
};

static struct receiver receiver;
static struct tally truth;
static struct {
    struct message queue[MAX_QUEUED];
    int queued, delivered, datagrams, drains_to_settle;
    int64_t next_sequence, drops, told_drops, most_segments, least_step_ns;
    bool ipv6, coalesces, tells_markings, steps_in_next_call;
    bool times_are_exact, times_are_never_early, cut_short;
} kernel;

int setsockopt(int fd, int level, int name, const void *value, socklen_t length) {
    if (level == IPPROTO_UDP && name == UDP_GRO)
        kernel.coalesces = *(const int *)value;
    if (kernel.ipv6 ? level == IPPROTO_IPV6 && name == IPV6_RECVTCLASS
                    : level == IPPROTO_IP && name == IP_RECVTOS)
        kernel.tells_markings = *(const int *)value;
    return 0;
}

int getsockopt(int fd, int level, int name, void *value, socklen_t *length) {
    *(int *)value = (int)PICK(0, 212992, INT32_MAX);
    return 0;
}

static void enqueue(void) {
    int64_t any_bytes = take(2) % MAX_MESSAGE_BYTES, size = PICK(1222, 32, 31, 1, 0, any_bytes);
    int64_t count = 1 + take(1) % min64(MAX_SEGMENTS, MAX_MESSAGE_BYTES / max64(size, 1));
    int64_t short_by = size ? take(1) % size : 0;
    int traffic_class = (int)take(1);
    kernel.next_sequence += PICK(0, 0, 0, 1, -3, 500);
    kernel.drops += PICK(0, 0, 0, 1, INT32_MAX);
    int64_t per_message = kernel.coalesces && size && take(1) & 1 ? count : 1;
    for (; count && kernel.datagrams + per_message <= MAX_DATAGRAMS; count -= per_message) {
        kernel.queue[kernel.queued++] = (struct message){
            .first_sequence = kernel.next_sequence,
            .length = per_message * size - (count == per_message ? short_by : 0),
            .segment_bytes = per_message > 1 ? size : 0,
            .arrival_ns = monotonic_now_ns,
            .stamp_ns = monotonic_now_ns + wall_offset_now_ns,
            .drops = kernel.drops,
            .traffic_class = traffic_class};
        kernel.next_sequence += per_message, kernel.datagrams += per_message;
    }
}

static void step_wall_clock(void) {
    int64_t size_ns = 3 * NS_PER_MS + take_span_ns();
    size_ns *= PICK(1, 1000000);
    int64_t offset_ns = wall_offset_now_ns + (take(1) & 1 ? size_ns : -size_ns);
    if (offset_ns <= 0 || offset_ns > 5000000000 * NS_PER_S)
        return;
    wall_offset_now_ns = offset_ns;
    kernel.least_step_ns = min64(kernel.least_step_ns, size_ns);
    /* The receiver knows two offsets, so it cannot place a stamp from between two steps. */
    if (kernel.drains_to_settle)
        kernel.times_are_exact = kernel.times_are_never_early = false;
    kernel.drains_to_settle = 2;
}

static void attach(struct msghdr *header, size_t *used_bytes, int level, int type,
                   const void *value, size_t length) {
    REQUIRE(*used_bytes + CMSG_SPACE(length) <= header->msg_controllen);
    struct cmsghdr *item = (struct cmsghdr *)((char *)header->msg_control + *used_bytes);
    *item = (struct cmsghdr){.cmsg_len = CMSG_LEN(length), .cmsg_level = level, .cmsg_type = type};
    memcpy(CMSG_DATA(item), value, length);
    *used_bytes += CMSG_SPACE(length);
}

static void write_controls(struct msghdr *header, const struct message *message) {
    size_t used = 0;
    int64_t oddity = take(1) % 32;
    struct timespec stamp = {message->stamp_ns / NS_PER_S, message->stamp_ns % NS_PER_S};
    if (oddity == 31)
        kernel.times_are_exact = false;
    else
        attach(header, &used, SOL_SOCKET, SCM_TIMESTAMPNS, &stamp, sizeof stamp);
    if (oddity == 30) /* a known type, at a level where it means something else */
        attach(header, &used, IPPROTO_TCP, (int)PICK(UDP_GRO, IP_TOS, SO_RXQ_OVFL), &(int){7}, 4);
    if (message->drops)
        attach(header, &used, SOL_SOCKET, SO_RXQ_OVFL, &(uint32_t){(uint32_t)message->drops}, 4);
    if (message->segment_bytes)
        attach(header, &used, IPPROTO_UDP, UDP_GRO, &(int){(int)message->segment_bytes}, 4);
    if (kernel.tells_markings && kernel.ipv6)
        attach(header, &used, IPPROTO_IPV6, IPV6_TCLASS, &message->traffic_class, 4);
    else if (kernel.tells_markings)
        attach(header, &used, IPPROTO_IP, IP_TOS, &(uint8_t){(uint8_t)message->traffic_class}, 1);
    header->msg_controllen = used;
}

static void deliver(struct mmsghdr *out, const struct message *message) {
    write_controls(&out->msg_hdr, message);
    out->msg_len = (unsigned)message->length;
    const struct iovec *vector = out->msg_hdr.msg_iov;
    if (message->segment_bytes && vector->iov_len < MAX_MESSAGE_BYTES) {
        REQUIRE(!kernel.times_are_exact); /* header-only reads began too soon */
        kernel.cut_short = true;
    }
    int64_t size = message->segment_bytes ? message->segment_bytes : message->length;
    int64_t count = size ? (message->length + size - 1) / size : 1;
    kernel.most_segments = max64(kernel.most_segments, count);
    tally_note_drops(&truth, (uint32_t)(message->drops - kernel.told_drops) * kernel.most_segments);
    kernel.told_drops = message->drops;
    int traffic_class = kernel.tells_markings ? message->traffic_class : truth.totals.traffic_class;
    for (int64_t at = 0; at < count; at++) {
        int64_t length = min64(size, message->length - at * size);
        uint8_t header[LOAD_HEADER_BYTES] = {0};
        put16(header + AT_PDU_ID, LOAD_PDU_ID);
        put32(header + AT_SEQUENCE, (uint32_t)(message->first_sequence + at));
        put16(header + AT_LENGTH, (uint16_t)length);
        put_time_ns(header + AT_SEND_TIME, message->arrival_ns);
        int64_t room = min64(min64(length, sizeof header), (int64_t)vector->iov_len - at * size);
        if (room > 0)
            memcpy((uint8_t *)vector->iov_base + at * size, header, (size_t)room);
        tally_add(&truth, header, (size_t)length, message->arrival_ns, traffic_class);
    }
}

int recvmmsg(int fd, struct mmsghdr *messages, unsigned wanted, int flags, struct timespec *wait) {
    REQUIRE(flags == (MSG_DONTWAIT | MSG_TRUNC));
    if (take(1) == 255) {
        errno = ECONNREFUSED;
        return -1;
    }
    unsigned got = 0;
    while (got < wanted && kernel.delivered < kernel.queued)
        deliver(&messages[got++], &kernel.queue[kernel.delivered++]);
    if (kernel.steps_in_next_call) { /* after the kernel has looked, before the caller does */
        kernel.steps_in_next_call = false;
        enqueue();
        step_wall_clock();
    }
    /* The nearer reading of a stamp is the right one only while it is young beside the step. */
    int64_t age_ns = got ? monotonic_now_ns - kernel.queue[kernel.delivered - got].arrival_ns : 0;
    if (kernel.drains_to_settle && age_ns >= kernel.least_step_ns / 2)
        kernel.times_are_exact = false;
    if (got < wanted && kernel.drains_to_settle)
        kernel.drains_to_settle--;
    errno = EAGAIN;
    return got ? (int)got : -1;
}

static void serve(void) {
    int64_t next_ns = receiver.flow.serve(&receiver.flow, &shared_scratch);
    REQUIRE(next_ns == WHEN_READABLE || next_ns <= monotonic_now_ns + 120 * NS_PER_MS);
}

static void read_and_check(void) {
    static struct tally_reading got, expected;
    int64_t first_index = truth.open_index - 2;
    int64_t drained_ns = receiver_read(&receiver, &shared_scratch, first_index, &got);
    tally_read(&truth, first_index, &expected);
    REQUIRE(drained_ns <= monotonic_now_ns && got.totals.last_arrival_ns <= monotonic_now_ns);
    if (kernel.delivered < kernel.queued)
        REQUIRE(drained_ns <= kernel.queue[kernel.delivered].arrival_ns);
    if (kernel.cut_short)
        return;
    REQUIRE(!memcmp(&got.trial, &expected.trial, offsetof(struct counts, delay_variation)));
    REQUIRE(got.totals.strays == expected.totals.strays);
    REQUIRE(got.totals.traffic_class == expected.totals.traffic_class);
    /* One early arrival would lower the least transit, and pass for a queue from then on. */
    if (kernel.times_are_never_early)
        REQUIRE(got.totals.first_arrival_ns >= expected.totals.first_arrival_ns &&
                got.totals.last_arrival_ns >= expected.totals.last_arrival_ns);
    if (!kernel.times_are_exact)
        return;
    REQUIRE(!memcmp(&got.trial, &expected.trial, sizeof got.trial));
    REQUIRE(got.totals.last_arrival_ns == expected.totals.last_arrival_ns);
    REQUIRE(got.interval_count == expected.interval_count);
    REQUIRE(!memcmp(got.intervals, expected.intervals, got.interval_count * sizeof *got.intervals));
}

void play_receiver(void) {
    kernel.queued = kernel.delivered = kernel.datagrams = kernel.drains_to_settle = 0;
    kernel.drops = kernel.told_drops = 0, kernel.most_segments = 1, kernel.least_step_ns = INT64_MAX;
    kernel.coalesces = kernel.steps_in_next_call = kernel.cut_short = false;
    kernel.tells_markings = kernel.times_are_exact = kernel.times_are_never_early = true;
    kernel.ipv6 = take(1) & 1;
    kernel.next_sequence = PICK(1, UINT32_MAX - 100);
    struct tally_config config = {100 * NS_PER_MS, wall_offset_now_ns, kernel.next_sequence, false};
    tally_init(&truth, &config);
    receiver_init(&receiver, 0, &config);
    while (has_input()) {
        switch (take(1) % 10) {
        case 0: serve(); break;
        case 1: read_and_check(); break;
        case 2: step_wall_clock(); break;
        case 3: kernel.steps_in_next_call = true; break;
        case 4: receiver.singles += 4090; break; /* as if a fast load had not coalesced */
        case 5:
        case 6: monotonic_now_ns += take_span_ns(); break;
        default: enqueue();
        }
    }
    read_and_check();
}
