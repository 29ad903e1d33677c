/* Two senders that share a worker's buffers, on a stand-in socket that inspects every datagram. */
#include <errno.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#include "scenario.h"
#include "sender.h"

enum { HEADER_BYTES = 28, MAX_WORK_BYTES = 1 << 19, MAX_CALLS = 64 };

static struct end {
    struct sender sender;
    struct steering steering, sending_by;
    struct sender_totals expected;
    uint64_t last_noise;
    int refused_segment_bytes;
} ends[2];
static int64_t work_bytes, calls;

static void steer(struct end *end) {
    struct steering *steering = &end->steering;
    int64_t flags = take(1);
    if (flags & 1)
        steering->stream_count = take_streams(steering->streams);
    steering->stop = flags & 2, steering->rx_stopped = flags & 4;
    steering->until_ns = monotonic_now_ns + (flags & 8 ? take_span_ns() : 1000 * NS_PER_S);
    steering->echo_ns = flags & 16 ? take(4) * NS_PER_S + take(2) : 0;
    steering->echo_arrival_ns = monotonic_now_ns + NS_PER_MS - take_span_ns();
    steering->status_gaps = (int)take(2);
    sender_steer(&end->sender, steering);
}

/* By the definition, and not by the code under test. */
static bool sums_to_ones(const uint8_t *header) {
    uint32_t sum = 0;
    for (int at = 0; at < LOAD_HEADER_BYTES; at += 2)
        sum += header[at] << 8 | header[at + 1];
    return sum % 0xFFFF == 0;
}

static void check_header(const struct end *end, const uint8_t *header, int size) {
    const struct steering *steering = &end->sending_by;
    const struct sender_config *config = &end->sender.config;
    REQUIRE(get16(header + AT_PDU_ID) == LOAD_PDU_ID && get16(header + AT_LENGTH) == size);
    REQUIRE(get32(header + AT_SEQUENCE) ==
            (uint32_t)(config->first_sequence + end->expected.datagrams));
    REQUIRE(header[AT_ACTION] == (steering->stop ? ACTION_STOP2 : 0));
    REQUIRE(header[AT_RX_STOPPED] == steering->rx_stopped);
    REQUIRE(get16(header + AT_STATUS_GAPS) == steering->status_gaps);
    REQUIRE(get_time_ns(header + AT_SEND_TIME) ==
            (monotonic_now_ns + wall_offset_now_ns) % (NS_PER_S << 32));
    REQUIRE(get_time_ns(header + AT_ECHO_TIME) == steering->echo_ns);
    int64_t held_ns = steering->echo_ns ? max64(0, monotonic_now_ns - steering->echo_arrival_ns) : 0;
    int64_t told_ns = get16(header + AT_ECHO_HELD_MS) * NS_PER_MS;
    REQUIRE(llabs(told_ns - min64(held_ns, UINT16_MAX * NS_PER_MS)) <= NS_PER_MS / 2);
    REQUIRE(config->checksum ? sums_to_ones(header) : !get16(header + AT_CHECKSUM));
}

/* Zeros must hold nothing of an earlier header, which may be another client's. */
static void check_filler(struct end *end, const uint8_t *filler, size_t length) {
    static const uint8_t zeros[MAX_PAYLOAD_BYTES];
    uint64_t noise;
    if (!end->sender.config.random_payload) {
        REQUIRE(!memcmp(filler, zeros, length));
    } else if (length >= sizeof noise) {
        memcpy(&noise, filler + length - sizeof noise, sizeof noise);
        REQUIRE(noise && noise != end->last_noise);
        end->last_noise = noise;
    }
}

static int segment_bytes(struct msghdr *message) {
    struct cmsghdr *item = CMSG_FIRSTHDR(message);
    if (!item)
        return 0;
    uint16_t size;
    REQUIRE(item->cmsg_level == IPPROTO_UDP && item->cmsg_type == UDP_SEGMENT);
    REQUIRE(item->cmsg_len == CMSG_LEN(sizeof size));
    memcpy(&size, CMSG_DATA(item), sizeof size);
    return size;
}

static void accept_message(struct end *end, struct msghdr *message) {
    const uint8_t *bytes = message->msg_iov->iov_base;
    int length = (int)message->msg_iov->iov_len;
    int size = segment_bytes(message) ? segment_bytes(message) : length;
    REQUIRE(length <= 65507 && length % size == 0 && length / size <= 64); /* the kernel's limits */
    bool asked_for = false;
    for (int lane = 0; lane < end->sending_by.stream_count; lane++)
        asked_for |= end->sending_by.streams[lane].payload_bytes == size;
    REQUIRE(asked_for);
    for (int at = 0; at < length; at += size) {
        check_header(end, bytes + at, size);
        check_filler(end, bytes + at + LOAD_HEADER_BYTES, (size_t)size - LOAD_HEADER_BYTES);
        end->expected.datagrams++;
        end->expected.ip_bytes += size + HEADER_BYTES;
        end->expected.stop_datagrams += end->sending_by.stop;
    }
}

int sendmmsg(int fd, struct mmsghdr *messages, unsigned count, int flags) {
    struct end *end = &ends[fd];
    REQUIRE(count > 0 && flags == MSG_DONTWAIT && !end->expected.expired);
    calls++;
    for (unsigned at = 0; at < count; at++)
        work_bytes += (int64_t)messages[at].msg_hdr.msg_iov->iov_len;
    int segment = segment_bytes(&messages[0].msg_hdr);
    REQUIRE(!segment || segment != end->refused_segment_bytes);
    int error = (int)PICK(0, 0, 0, 0, EAGAIN, ENOBUFS, EMSGSIZE, ECONNREFUSED, EINVAL, EIO,
                          ENOPROTOOPT, EOPNOTSUPP);
    bool unsupported = error == EINVAL || error == EIO || error == ENOPROTOOPT || error == EOPNOTSUPP;
    if (unsupported && segment)
        end->refused_segment_bytes = segment;
    error = unsupported && !segment ? 0 : error;
    unsigned taken = error ? 0 : count - (unsigned)take(1) % count;
    for (unsigned at = 0; at < taken; at++)
        accept_message(end, &messages[at].msg_hdr);
    end->expected.oversize_sends += error == EMSGSIZE;
    end->expected.refused_sends += error == EAGAIN || error == ENOBUFS || (taken && taken < count);
    /* The sender gives up its lock for this call, so the steering may change under it. */
    if (!unsupported && take(1) % 8 == 7) {
        steer(end);
        end->sending_by = end->steering;
    }
    errno = error;
    return error ? -1 : (int)taken;
}

ssize_t send(int fd, const void *datagram, size_t length, int flags) {
    struct iovec vector = {(void *)datagram, length};
    struct mmsghdr message = {.msg_hdr = {.msg_iov = &vector, .msg_iovlen = 1}};
    return sendmmsg(fd, &message, 1, flags) < 0 ? -1 : (ssize_t)length;
}

static void serve_and_check(struct end *end) {
    static struct sender_reading reading;
    const struct sender_totals *got = &reading.totals;
    struct sender_totals *expected = &end->expected;
    expected->expired |= end->steering.stream_count && monotonic_now_ns >= end->steering.until_ns;
    end->sending_by = end->steering;
    int64_t next_ns = end->sender.flow.serve(&end->sender.flow, &shared_scratch);
    REQUIRE((next_ns == WHEN_POKED) == (expected->expired || !end->steering.stream_count));
    sender_read(&end->sender, end->sender.pacer.open_slot - 1, &reading);
    REQUIRE(!memcmp(got, expected, offsetof(struct sender_totals, expired)));
    REQUIRE(got->expired == expected->expired);
}

void play_sender(void) {
    work_bytes = calls = 0;
    memset(shared_scratch.zeros, 0, sizeof shared_scratch.zeros);
    shared_scratch.headers_stride = shared_scratch.headers_written = 0;
    memset(ends, 0, sizeof ends);
    for (int fd = 0; fd < 2; fd++) {
        int64_t flags = take(1), first_sequence = flags & 4 ? UINT32_MAX - 20 : 1;
        sender_init(&ends[fd].sender, fd,
                    &(struct sender_config){HEADER_BYTES, wall_offset_now_ns, first_sequence,
                                            flags & 1, flags & 2});
    }
    int64_t until_ns = monotonic_now_ns + 600 * NS_PER_S;
    while (has_input() && work_bytes < MAX_WORK_BYTES && calls < MAX_CALLS &&
           monotonic_now_ns < until_ns) {
        int64_t step = take(1);
        if (step & 6) {
            monotonic_now_ns += take_span_ns();
            serve_and_check(&ends[step & 1]);
        } else {
            steer(&ends[step & 1]);
        }
    }
}
