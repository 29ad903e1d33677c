/* The 32-byte header of a Load PDU (RFC 9946 §8.1). */
#ifndef PG_LOAD_HEADER_H
#define PG_LOAD_HEADER_H

#include <arpa/inet.h>
#include <stdint.h>
#include <string.h>

#define NS_PER_US INT64_C(1000)
#define NS_PER_MS INT64_C(1000000)
#define NS_PER_S INT64_C(1000000000)

enum { LOAD_HEADER_BYTES = 32, LOAD_PDU_ID = 0xBEEF, ACTION_STOP2 = 2 };

enum {
    AT_PDU_ID = 0,
    AT_ACTION = 2,
    AT_RX_STOPPED = 3,
    AT_SEQUENCE = 4,
    AT_LENGTH = 8,
    AT_STATUS_GAPS = 10,
    AT_ECHO_TIME = 12,
    AT_SEND_TIME = 20,
    AT_ECHO_HELD_MS = 28,
    AT_CHECKSUM = 30,
};

static inline int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }
static inline int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }

static inline uint16_t get16(const uint8_t *at) {
    uint16_t value;
    memcpy(&value, at, sizeof value);
    return ntohs(value);
}

static inline uint32_t get32(const uint8_t *at) {
    uint32_t value;
    memcpy(&value, at, sizeof value);
    return ntohl(value);
}

static inline int64_t get_time_ns(const uint8_t *at) {
    return (int64_t)get32(at) * NS_PER_S + get32(at + 4);
}

static inline void put16(uint8_t *at, uint16_t value) {
    value = htons(value);
    memcpy(at, &value, sizeof value);
}

static inline void put32(uint8_t *at, uint32_t value) {
    value = htonl(value);
    memcpy(at, &value, sizeof value);
}

static inline void put_time_ns(uint8_t *at, int64_t time_ns) {
    put32(at, (uint32_t)(time_ns / NS_PER_S));
    put32(at + 4, (uint32_t)(time_ns % NS_PER_S));
}

/* RFC 791's checksum: 0 over a header that holds its own right checksum. */
static inline uint16_t header_checksum(const uint8_t *header) {
    uint32_t sum = 0;
    for (int at = 0; at < LOAD_HEADER_BYTES; at += 2)
        sum += get16(header + at);
    sum = (sum & 0xFFFF) + (sum >> 16);
    return (uint16_t)~(sum + (sum >> 16));
}

#endif
