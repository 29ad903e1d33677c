#include "reflection.h"

#include <stdbool.h>

#include "load_header.h"

#define UNIX_EPOCH_S INT64_C(2208988800)

enum { SHORTEST_BYTES = 14, STAMP_PORT = 862, LOOP_WINDOW_S = 120, MOST_TLVS = 16 };
enum { FIRST_USER_PORT = 1024, MOST_REPEATS = 4 };
enum { AT_ESTIMATE = 12, AT_SESSION = 14, AT_ARRIVAL = 16, AT_ECHO = 24, AT_HOP_LIMIT = 40 };
enum { UNRECOGNISED = 0x80, MALFORMED = 0x40, EXTRA_PADDING = 1, TLV_BYTES = 4 };

static const uint8_t zeros[BASE_BYTES];
static const uint16_t service_ports[] = {0, 7, 11, 13, 17, 19, 37, 53, 69, 111, 123, 137, 161, 389, 464, 500, 520};

void put_ntp(uint8_t *at, int64_t wall_ns) {
    put32(at, (uint32_t)(wall_ns / NS_PER_S + UNIX_EPOCH_S));
    put32(at + 4, (uint32_t)((((uint64_t)(wall_ns % NS_PER_S) << 32) + NS_PER_S / 2) / NS_PER_S));
}

/* The key's entry, or else the least recently used one of its set, wiped and with used_ns of -1. */
static struct entry *find(struct entry table[][TABLE_WAYS], const uint8_t *key, uint64_t hash) {
    for (size_t at = 0; at < sizeof table[0][0].key; at++)
        hash = (hash ^ key[at]) * UINT64_C(0x100000001B3); /* FNV-1a */
    struct entry *set = table[(hash * UINT64_C(0x9E3779B97F4A7C15) >> 40) % TABLE_SETS], *oldest = set;
    for (struct entry *entry = set; entry < set + TABLE_WAYS; entry++) {
        if (!memcmp(entry->key, key, sizeof entry->key))
            return entry;
        if (entry->used_ns < oldest->used_ns)
            oldest = entry;
    }
    *oldest = (struct entry){.used_ns = -1};
    memcpy(oldest->key, key, sizeof oldest->key);
    return oldest;
}

static bool is_fit(const struct sender_address *sender) {
    const uint8_t *host = sender->host;
    bool many = sender->host_bytes == 4 ? host[0] >> 4 == 14 || get32(host) == UINT32_MAX : host[0] == 0xFF;
    bool service = false;
    for (size_t at = 0; at < sizeof service_ports / sizeof *service_ports; at++)
        service |= sender->port == service_ports[at];
    return !many && !service && memcmp(host, zeros, sizeof sender->host);
}

static bool is_within_rate(struct reflection *reflection, const struct sender_address *sender,
                           int64_t now_ns) {
    uint8_t key[24] = {(uint8_t)sender->host_bytes};
    memcpy(key + 1, sender->host, 8);
    struct entry *source = find(reflection->sources, key, reflection->hash_seed);
    double most = reflection->max_per_s;
    source->tokens += source->used_ns < 0 ? most : (double)(now_ns - source->used_ns) * most / 1e9;
    source->tokens = source->tokens < most ? source->tokens : most;
    source->used_ns = now_ns;
    if (source->tokens < 1)
        return false;
    source->tokens--;
    return true;
}

static bool is_our_time(const uint8_t *field, const uint8_t *arrival) {
    return get32(field) && (uint32_t)(get32(arrival) - get32(field) + 1) <= LOOP_WINDOW_S;
}

static void mark_tlvs(uint8_t *packet, size_t length) {
    size_t at = BASE_BYTES;
    for (int seen = 0; seen < MOST_TLVS && at + TLV_BYTES <= length && packet[at + 1]; seen++) {
        size_t end = at + TLV_BYTES + get16(packet + at + 2);
        packet[at] = (packet[at + 1] == EXTRA_PADDING ? 0 : UNRECOGNISED) | (end > length ? MALFORMED : 0);
        at = end;
    }
}

/* Negative if the sender is a service that repeats itself. */
static int64_t next_number(struct reflection *reflection, const uint8_t *packet,
                            const struct sender_address *sender, int64_t now_ns) {
    uint8_t key[24] = {0};
    memcpy(key, sender, sizeof *sender);
    memcpy(key + sizeof *sender, packet + AT_SESSION, 2);
    struct entry *session = find(reflection->sessions, key, reflection->hash_seed);
    uint64_t timestamp = (uint64_t)get32(packet + 4) << 32 | get32(packet + 8);
    if (session->used_ns < 0 || (!get32(packet) && timestamp > session->first_timestamp))
        session->first_timestamp = timestamp, session->replies = 0, session->repeats = 0,
        session->last_timestamp = 0;
    session->used_ns = now_ns;
    session->repeats = timestamp == session->last_timestamp ? session->repeats + 1 : 0;
    session->last_timestamp = timestamp;
    if (session->repeats >= MOST_REPEATS && sender->port < FIRST_USER_PORT && sender->port != STAMP_PORT)
        return -1;
    return session->replies++;
}

enum verdict reflect(struct reflection *reflection, uint8_t *packet, size_t *length,
                     const struct sender_address *sender, int hop_limit, int64_t wall_ns,
                     int64_t now_ns) {
    if (!is_fit(sender))
        return BAD_SOURCE;
    if (*length < SHORTEST_BYTES)
        return TOO_SHORT;
    if (!is_within_rate(reflection, sender, now_ns))
        return RATE_LIMIT;
    if (*length < BASE_BYTES) {
        memset(packet + *length, 0, BASE_BYTES - *length);
        *length = BASE_BYTES;
    }
    uint8_t arrival[8];
    put_ntp(arrival, wall_ns);
    if (is_our_time(packet + AT_ARRIVAL, arrival) || is_our_time(packet + AT_ECHO + 4, arrival))
        return LOOP;
    if (memcmp(packet + AT_ARRIVAL, zeros, BASE_BYTES - AT_ARRIVAL))
        put16(packet + AT_SESSION, 0);
    else
        mark_tlvs(packet, *length);
    int64_t number = next_number(reflection, packet, sender, now_ns);
    if (number < 0)
        return LOOP;
    memset(packet + AT_ARRIVAL, 0, BASE_BYTES - AT_ARRIVAL);
    memcpy(packet + AT_ARRIVAL, arrival, sizeof arrival);
    memcpy(packet + AT_ECHO, packet, SHORTEST_BYTES);
    packet[AT_HOP_LIMIT] = (uint8_t)hop_limit;
    put32(packet, (uint32_t)number);
    put16(packet + AT_ESTIMATE, reflection->error_estimate);
    return ANSWER;
}
