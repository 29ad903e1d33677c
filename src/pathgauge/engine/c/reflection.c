#include "reflection.h"

#include "load_header.h"
#include "tlvs.h"

#define UNIX_EPOCH_S INT64_C(2208988800)

enum { SHORTEST_BYTES = 14, STAMP_PORT = 862, LOOP_WINDOW_S = 120 };
enum { FIRST_USER_PORT = 1024, MOST_REPEATS = 4 };

/* RFC 8762 §4.3.1 and §4.3.2. A timestamp is followed by its error estimate, and then the SSID. */
struct layout { size_t base_bytes, at_timestamp, at_arrival, at_echo, at_echo_timestamp, at_hop_limit; };
enum { TO_ESTIMATE = 8, TO_SESSION = 10 };
static const struct layout open_layout = {BASE_BYTES, AT_DEPARTURE, 16, 24, 28, 40};
static const struct layout keyed_layout = {KEYED_BYTES, AT_KEYED_DEPARTURE, 32, 48, 64, 80};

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

/* Negative if the sender is a service that repeats itself. */
static int64_t next_number(struct reflection *reflection, const uint8_t *packet, const uint8_t *stamp,
                           const struct sender_address *sender, int64_t now_ns) {
    uint8_t key[24] = {0};
    memcpy(key, sender, sizeof *sender);
    memcpy(key + sizeof *sender, stamp + TO_SESSION, 2);
    struct entry *session = find(reflection->sessions, key, reflection->hash_seed);
    uint64_t timestamp = (uint64_t)get32(stamp) << 32 | get32(stamp + 4);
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

enum verdict reflect(struct reflection *reflection, uint8_t *packet, size_t *length, bool is_keyed,
                     const struct sender_address *sender, struct headers *headers, int64_t wall_ns,
                     int64_t now_ns) {
    if (!is_fit(sender))
        return BAD_SOURCE;
    if (*length < SHORTEST_BYTES)
        return TOO_SHORT;
    if (reflection->needs_key && !is_keyed)
        return NOT_AUTHENTIC;
    if (!is_within_rate(reflection, sender, now_ns))
        return RATE_LIMIT;
    if (*length < BASE_BYTES) {
        memset(packet + *length, 0, BASE_BYTES - *length);
        *length = BASE_BYTES;
    }
    const struct layout *at = is_keyed ? &keyed_layout : &open_layout;
    uint8_t reply[KEYED_BYTES] = {0}, *arrival = reply + at->at_arrival, *stamp = packet + at->at_timestamp;
    put_ntp(arrival, wall_ns);
    if (is_our_time(packet + at->at_arrival, arrival) || is_our_time(packet + at->at_echo_timestamp, arrival))
        return LOOP;
    size_t hmac_at = 0;
    headers->reply_class = headers->arrived_class & (uint8_t)~ECN_BITS;
    if (is_keyed || !memcmp(packet + at->at_arrival, zeros, BASE_BYTES - at->at_arrival))
        hmac_at = answer_tlvs(reflection, packet, *length, is_keyed, sender, headers);
    else
        put16(stamp + TO_SESSION, 0);
    int64_t number = next_number(reflection, packet, stamp, sender, now_ns);
    if (number < 0)
        return LOOP;
    put32(reply, (uint32_t)number);
    put16(reply + at->at_timestamp + TO_ESTIMATE, reflection->error_estimate);
    memcpy(reply + at->at_timestamp + TO_SESSION, stamp + TO_SESSION, 2);
    memcpy(reply + at->at_echo, packet, 4);
    memcpy(reply + at->at_echo_timestamp, stamp, TO_SESSION);
    reply[at->at_hop_limit] = (uint8_t)headers->hop_limit;
    memcpy(packet, reply, at->base_bytes);
    if (hmac_at)
        sign_tlvs(packet, hmac_at, headers->signer);
    return ANSWER;
}
