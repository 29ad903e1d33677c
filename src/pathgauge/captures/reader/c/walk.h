/* From a frame to its RTP header, TCP header or text. links.py and packets.py do the same. */
#ifndef PG_WALK_H
#define PG_WALK_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The numbers, the rows and the keys are those of rows.py. */
enum content { RTP, RTCP, UDP, TCP, FRAGMENT, OTHER_IP, ESP, NOT_IP, ENCRYPTED_WIFI, TOO_DEEP,
               MALFORMED, CUT, UNKNOWN_LINK, UNTIMED, CONTENTS };
enum { IS_FROM_SECOND = 1, HAS_TIMESTAMPS = 2, HAS_FLOW_LABEL = 4, HAS_EXTENSIONS = 8, FLAGS_SHIFT = 8 };
enum { MAX_ROW_PAYLOAD_BYTES = 0x7F, ROW_IS_FRAGMENT = 0x80 };

struct bytes { const uint8_t *at; size_t size; };

struct rtp_row {
    int64_t time_ns;
    uint32_t timestamp;
    uint16_t sequence;
    uint8_t marker_and_type, payload_bytes;
};

struct tcp_row {
    int64_t time_ns;
    uint32_t sequence, acknowledged, payload_bytes, ts_value, ts_echo, sacks[4];
    uint16_t traits, mss_bytes, ip_id;
    uint8_t dscp, hop_limit;
    uint16_t window, unused;
};

_Static_assert(sizeof(struct rtp_row) == 16 && sizeof(struct tcp_row) == 56, "see rows.py");

struct sink {
    bool wants_tcp; /* or else RTP, RTCP and text */
    bool has_failed;
    void (*row)(struct sink *, struct bytes key, struct bytes row);
    void (*piece)(struct sink *, enum content, struct bytes key, int64_t time_ns, uint32_t position,
                  size_t sent_bytes, struct bytes payload);
};

struct frame {
    struct bytes data;
    uint32_t link_type, missing_bytes; /* that the snap length cut off */
    int64_t time_ns;
    bool is_big_endian; /* the file */
};

enum content walk_frame(const struct frame *, struct sink *);

static inline uint32_t be16(const uint8_t *at) { return (uint32_t)at[0] << 8 | at[1]; }
static inline uint32_t be32(const uint8_t *at) { return be16(at) << 16 | be16(at + 2); }
static inline uint32_t le16(const uint8_t *at) { return (uint32_t)at[1] << 8 | at[0]; }
static inline uint32_t le32(const uint8_t *at) { return le16(at + 2) << 16 | le16(at); }

#endif
