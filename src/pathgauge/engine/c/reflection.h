/* Turns a STAMP or TWAMP-Light probe into its reply. It uses no socket and no clock.
 * stamp/reflector.py has the same rules, and explains them. */
#ifndef PG_REFLECTION_H
#define PG_REFLECTION_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { BASE_BYTES = 44, KEYED_BYTES = 112, SIGNED_BYTES = 96, MAX_PROBE_BYTES = 9216 };
enum { HMAC_BYTES = 16, ECN_BITS = 3 };
enum { AT_DEPARTURE = 4, AT_KEYED_DEPARTURE = 16 };
enum { PROBES_PER_READ = 8, TABLE_SETS = 4096, TABLE_WAYS = 4 };
enum verdict { ANSWER, BAD_SOURCE, BAD_DESTINATION, TOO_SHORT, RATE_LIMIT, LOOP, NOT_AUTHENTIC, VERDICTS };

struct sender_address {
    uint8_t host[16]; /* an IPv4 address fills the first 4 bytes */
    uint16_t host_bytes, port;
};

struct entry {
    uint8_t key[24]; /* never all zeros while in use */
    int64_t used_ns;
    uint64_t first_timestamp, last_timestamp; /* of a session */
    uint32_t replies, repeats;
    double tokens; /* of a source */
};

struct reflection {
    double max_per_s;
    uint64_t hash_seed;
    uint16_t error_estimate, port;
    uint8_t max_dscp;
    bool needs_key;
    uint8_t probes[PROBES_PER_READ][MAX_PROBE_BYTES]; /* for whoever reads the socket */
    struct entry sessions[TABLE_SETS][TABLE_WAYS], sources[TABLE_SETS][TABLE_WAYS];
};

/* The HMAC is a library's, which the caller brings. */
struct signer {
    bool (*verify)(struct signer *, const uint8_t *packet, const struct sender_address *, int64_t wall_ns, int64_t now_ns);
    /* These use the key of the last probe that was good. */
    bool (*sign)(struct signer *, uint8_t *packet);
    bool (*digest_tlvs)(struct signer *, const uint8_t *packet, size_t hmac_at, uint8_t *digest);
};

/* What the IP header of a probe had, and what that of its reply shall have. */
struct headers {
    int hop_limit;
    uint8_t destination[16], arrived_class, reply_class;
    struct signer *signer; /* for the TLVs of a keyed probe */
};

/* Rewrites the packet in place, all but its departure time and its HMAC. It must have room for
 * BASE_BYTES. `is_keyed` says that it has KEYED_BYTES, and that its HMAC is good. */
enum verdict reflect(struct reflection *reflection, uint8_t *packet, size_t *length, bool is_keyed,
                     const struct sender_address *sender, struct headers *headers, int64_t wall_ns,
                     int64_t now_ns);
void put_ntp(uint8_t *at, int64_t wall_ns);

#endif
