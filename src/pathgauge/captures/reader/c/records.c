#include "records.h"

#include <string.h>

enum { MAX_PACKET_BYTES = 1 << 20, ENHANCED_PACKET = 6 };
static const int64_t NS_PER_S = 1000000000, MAX_TIME_S = 9000000000;

static uint32_t word(const struct layout *layout, const uint8_t *at) {
    return layout->is_big_endian ? be32(at) : le32(at);
}

static bool describe(struct frame *frame, const struct layout *layout, uint32_t index, uint64_t ticks,
                     uint64_t whole_s) {
    struct interface interface;
    if (index >= layout->interfaces.size / sizeof interface)
        return false;
    memcpy(&interface, layout->interfaces.at + index * sizeof interface, sizeof interface);
    uint64_t per_s = (uint64_t)interface.ticks_per_s;
    if (interface.ticks_per_s <= 0 || interface.ticks_per_s > MAX_TIME_S ||
        interface.offset_s < 0 || interface.offset_s > MAX_TIME_S)
        return false;
    if (layout->is_pcapng) {
        whole_s = ticks / per_s;
        ticks %= per_s;
    }
    if (ticks >= per_s || whole_s >= (uint64_t)(MAX_TIME_S - interface.offset_s))
        return false;
    frame->time_ns = ((int64_t)whole_s + interface.offset_s) * NS_PER_S + (int64_t)(ticks * NS_PER_S / per_s);
    frame->link_type = (uint32_t)interface.link_type;
    return true;
}

/* The size of the record, or 0 if it is no whole and sound packet record. */
static size_t read_record(struct bytes data, const struct layout *layout, struct frame *frame) {
    const uint8_t *at = data.at;
    size_t header_bytes = layout->is_pcapng ? 28 : 16;
    if (data.size < header_bytes)
        return 0;
    uint32_t kept_bytes = word(layout, at + header_bytes - 8), wire_bytes = word(layout, at + header_bytes - 4);
    if (!kept_bytes || kept_bytes > MAX_PACKET_BYTES)
        return 0;
    size_t size_bytes = layout->is_pcapng ? word(layout, at + 4) : header_bytes + kept_bytes;
    if (size_bytes > data.size)
        return 0;
    frame->data = (struct bytes){at + header_bytes, kept_bytes};
    frame->missing_bytes = wire_bytes > kept_bytes ? wire_bytes - kept_bytes : 0;
    if (!layout->is_pcapng)
        return describe(frame, layout, 0, word(layout, at + 4), word(layout, at)) ? size_bytes : 0;
    if (word(layout, at) != ENHANCED_PACKET || size_bytes > MAX_PACKET_BYTES || size_bytes % 4 ||
        size_bytes < header_bytes + kept_bytes + 4 || memcmp(at + 4, at + size_bytes - 4, 4))
        return 0;
    uint64_t ticks = (uint64_t)word(layout, at + 12) << 32 | word(layout, at + 16);
    return describe(frame, layout, word(layout, at + 8), ticks, 0) ? size_bytes : 0;
}

size_t scan_records(struct bytes data, const struct layout *layout, struct sink *sink, uint64_t counts[CONTENTS]) {
    struct frame frame = {.is_big_endian = layout->is_big_endian};
    size_t used = 0, size_bytes;
    while (!sink->has_failed &&
           (size_bytes = read_record((struct bytes){data.at + used, data.size - used}, layout, &frame))) {
        counts[walk_frame(&frame, sink)]++;
        used += size_bytes;
    }
    return used;
}
