#include "sender.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif

enum { MAX_SEGMENTS = 64, MAX_SEGMENTED_BYTES = 65000 };

/* SplitMix64: fast, and no two packets share filler, so no link can compress it. */
static void fill_with_noise(uint64_t *state, uint8_t *buffer, size_t length) {
    uint64_t counter = *state;
    for (size_t at = 0; at < length; at += sizeof counter) {
        uint64_t word = counter += UINT64_C(0x9E3779B97F4A7C15);
        word = (word ^ (word >> 30)) * UINT64_C(0xBF58476D1CE4E5B9);
        word = (word ^ (word >> 27)) * UINT64_C(0x94D049BB133111EB);
        word ^= word >> 31;
        memcpy(buffer + at, &word, sizeof word);
    }
    *state = counter;
}

static uint8_t *filler(struct sender *sender, struct scratch *scratch, int size, int count) {
    if (sender->config.random_payload) {
        fill_with_noise(&sender->noise_state, scratch->noise, (size_t)size * (size_t)count);
        return scratch->noise;
    }
    if (scratch->headers_stride != size) {
        for (int at = 0; at < scratch->headers_written; at++)
            memset(scratch->zeros + at * scratch->headers_stride, 0, LOAD_HEADER_BYTES);
        scratch->headers_stride = size, scratch->headers_written = 0;
    }
    scratch->headers_written = (int)max64(scratch->headers_written, count);
    return scratch->zeros;
}

/* Not inlined: the compiler would move these stores into the caller's loop, and stall each copy. */
__attribute__((noinline)) static void make_header(const struct sender *sender, const struct steering *steering,
                                                  int size, uint8_t *header) {
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC);
    put16(header + AT_PDU_ID, LOAD_PDU_ID);
    header[AT_ACTION] = steering->stop ? ACTION_STOP2 : 0;
    header[AT_RX_STOPPED] = steering->rx_stopped;
    put16(header + AT_LENGTH, (uint16_t)size);
    put16(header + AT_STATUS_GAPS, (uint16_t)steering->status_gaps);
    put_time_ns(header + AT_SEND_TIME, now_ns + sender->config.wall_offset_ns);
    if (steering->echo_ns) {
        int64_t held_ms = (now_ns - steering->echo_arrival_ns + NS_PER_MS / 2) / NS_PER_MS;
        put_time_ns(header + AT_ECHO_TIME, steering->echo_ns);
        put16(header + AT_ECHO_HELD_MS, (uint16_t)min64(max64(held_ms, 0), UINT16_MAX));
    }
}

static void write_headers(const struct sender *sender, const struct steering *steering,
                          uint8_t *buffer, int size, int count) {
    uint8_t header[LOAD_HEADER_BYTES] = {0};
    make_header(sender, steering, size, header);
    for (int at = 0; at < count; at++, buffer += size) {
        memcpy(buffer, header, sizeof header);
        put32(buffer + AT_SEQUENCE, sender->next_sequence + (uint32_t)at);
        if (sender->config.checksum)
            put16(buffer + AT_CHECKSUM, header_checksum(buffer));
    }
}

/* Returns the datagrams that the kernel took, or minus errno. */
static int transmit(int fd, uint8_t *buffer, int size, int count, int per_message) {
    if (count == 1) /* as every send of a slow stream is: the kernel has less to copy and check */
        return send(fd, buffer, (size_t)size, MSG_DONTWAIT) < 0 ? -errno : 1;
    struct mmsghdr messages[MAX_BATCH];
    struct iovec vectors[MAX_BATCH];
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(uint16_t))];
    } control = {.bytes = {0}};
    control.header.cmsg_len = CMSG_LEN(sizeof(uint16_t));
    control.header.cmsg_level = IPPROTO_UDP, control.header.cmsg_type = UDP_SEGMENT;
    memcpy(CMSG_DATA(&control.header), &(uint16_t){(uint16_t)size}, sizeof(uint16_t));

    unsigned used = 0;
    for (int first = 0; first < count; first += per_message, used++) {
        int64_t segments = min64(per_message, count - first);
        vectors[used] = (struct iovec){buffer + first * size, (size_t)(segments * size)};
        messages[used] = (struct mmsghdr){.msg_hdr = {.msg_iov = &vectors[used], .msg_iovlen = 1}};
        if (segments > 1) {
            messages[used].msg_hdr.msg_control = &control;
            messages[used].msg_hdr.msg_controllen = sizeof control;
        }
    }
    int taken = sendmmsg(fd, messages, used, MSG_DONTWAIT);
    return taken < 0 ? -errno : (int)min64(count, taken * per_message);
}

static int send_batch(struct sender *sender, struct scratch *scratch,
                      const struct steering *steering, int size, int count) {
    uint8_t *buffer = filler(sender, scratch, size, count);
    write_headers(sender, steering, buffer, size, count);
    if (count > 1 && sender->can_segment && size != sender->unsegmentable_bytes) {
        int per_message = (int)min64(MAX_SEGMENTS, MAX_SEGMENTED_BYTES / size);
        int sent = transmit(sender->flow.fd, buffer, size, count, per_message);
        if (sent != -EINVAL && sent != -EIO && sent != -ENOPROTOOPT && sent != -EOPNOTSUPP)
            return sent;
        sender->unsegmentable_bytes = size;
    }
    return transmit(sender->flow.fd, buffer, size, count, 1);
}

/* Called with the lock held, which it gives up while it sends. */
static void serve_stream(struct sender *sender, struct scratch *scratch, int at, int64_t now_ns) {
    int count = pacer_due(&sender->pacer, at, now_ns);
    if (!count)
        return;
    struct steering steering = sender->steering;
    int size = steering.streams[at].payload_bytes;
    count = (int)min64(count, SEND_BYTES / size);
    pthread_mutex_unlock(&sender->lock);
    int outcome = send_batch(sender, scratch, &steering, size, count);
    pthread_mutex_lock(&sender->lock);

    /* What the kernel refused uses no sequence number: it is back-pressure, not loss. */
    int sent = (int)max64(0, outcome);
    sender->next_sequence += (uint32_t)sent;
    struct sender_totals *totals = &sender->totals;
    totals->datagrams += sent;
    totals->ip_bytes += (int64_t)sent * (size + sender->config.header_bytes);
    totals->stop_datagrams += steering.stop ? sent : 0;
    totals->oversize_sends += outcome == -EMSGSIZE;
    totals->refused_sends += outcome == -EAGAIN || outcome == -ENOBUFS || (sent && sent < count);
    if (steering.stop == sender->steering.stop) /* else the pacer has started afresh meanwhile */
        pacer_spend(&sender->pacer, at, sent, size, now_ns);
}

static int64_t serve(struct flow *flow, struct scratch *scratch) {
    struct sender *sender = (struct sender *)flow;
    pthread_mutex_lock(&sender->lock);
    int64_t now_ns = clock_ns(CLOCK_MONOTONIC), next_ns = WHEN_POKED;
    if (sender->steering.stream_count && now_ns >= sender->steering.until_ns)
        sender->totals.expired = true;
    if (!sender->totals.expired) {
        for (int at = 0; at < sender->steering.stream_count; at++)
            serve_stream(sender, scratch, at, now_ns);
        next_ns = pacer_next_ns(&sender->pacer);
    }
    pthread_mutex_unlock(&sender->lock);
    return next_ns;
}

void sender_init(struct sender *sender, int fd, const struct sender_config *config) {
    memset(sender, 0, sizeof *sender);
    sender->flow.fd = fd, sender->flow.serve = serve, sender->flow.is_slow = true;
    sender->config = *config;
    sender->next_sequence = (uint32_t)config->first_sequence;
    sender->noise_state = (uint64_t)clock_ns(CLOCK_REALTIME) ^ ((uint64_t)(uintptr_t)sender << 16);
    /* Before Linux 4.18, a send ignores UDP_SEGMENT and makes one huge datagram. Only asking fails. */
    sender->can_segment = !getsockopt(fd, IPPROTO_UDP, UDP_SEGMENT, &(int){0}, &(socklen_t){sizeof(int)});
    pthread_mutex_init(&sender->lock, NULL);
    pacer_init(&sender->pacer, config->header_bytes, clock_ns(CLOCK_MONOTONIC));
}

static bool same_streams(const struct steering *a, const struct steering *b) {
    bool same = a->stream_count == b->stream_count;
    for (int at = 0; same && at < a->stream_count; at++)
        same = a->streams[at].payload_bytes == b->streams[at].payload_bytes &&
               a->streams[at].datagrams_per_s == b->streams[at].datagrams_per_s;
    return same;
}

void sender_steer(struct sender *sender, const struct steering *steering) {
    pthread_mutex_lock(&sender->lock);
    bool restart = steering->stop != sender->steering.stop || !sender->steering.stream_count;
    bool changed = restart || !same_streams(steering, &sender->steering);
    bool is_sooner = restart; /* or else the worker comes in time by itself */
    if (changed) {
        int64_t due_ns = pacer_next_ns(&sender->pacer);
        pacer_set(&sender->pacer, steering->streams, steering->stream_count, restart,
                  clock_ns(CLOCK_MONOTONIC));
        is_sooner |= pacer_next_ns(&sender->pacer) < due_ns;
    }
    sender->steering = *steering;
    pthread_mutex_unlock(&sender->lock);
    for (int at = 0; changed && at < steering->stream_count; at++)
        if (steering->streams[at].datagrams_per_s > SLOW_STREAM_PER_S)
            pool_note_fast(&sender->flow);
    if (is_sooner)
        pool_poke(&sender->flow);
}

void sender_read(struct sender *sender, int64_t first_slot, struct sender_reading *reading) {
    pthread_mutex_lock(&sender->lock);
    reading->totals = sender->totals;
    reading->first_slot = first_slot;
    reading->slot_count = pacer_read(&sender->pacer, &reading->first_slot, reading->slots);
    pthread_mutex_unlock(&sender->lock);
}
