/* Link layers and tunnels: everything that is wrapped around an IP packet. links.py explains each. */
#include <string.h>

#include "layers.h"

static enum content ppp(struct walk walk, struct bytes data) {
    NEED(data, 2);
    if (be16(data.at) == 0xFF03)
        data = after(data, 2);
    NEED(data, 2);
    bool is_short = data.at[0] & 1;
    uint32_t protocol = is_short ? data.at[0] : be16(data.at);
    data = after(data, is_short ? 1 : 2);
    if (protocol == 0x21 || protocol == 0x57)
        return walk_ip(walk, data);
    return protocol == 0x281 ? walk_mpls(walk, data) : NOT_IP;
}

static enum content snap(struct walk walk, struct bytes data) {
    if (data.size && data.at[0] != 0xAA)
        return NOT_IP;
    NEED(data, 8);
    return memcmp(data.at, "\xAA\xAA\3\0\0", 5) ? NOT_IP
                                                : walk_ether_type(walk, be16(data.at + 6), after(data, 8));
}

static enum content typed(struct walk walk, struct bytes data, size_t type_at, size_t header_bytes) {
    NEED(data, header_bytes);
    return walk_ether_type(walk, be16(data.at + type_at), after(data, header_bytes));
}

enum content walk_ethernet(struct walk walk, struct bytes data) { return typed(walk, data, 12, 14); }

enum content walk_ether_type(struct walk walk, uint32_t type, struct bytes data) {
    DESCEND(walk);
    switch (type) {
    case 0x0800: case 0x86DD: return walk_ip(walk, data);
    case 0x8100: case 0x88A8: case 0x9100: return typed(walk, data, 2, 4);
    case 0x8847: case 0x8848: return walk_mpls(walk, data);
    case 0x8864: return ppp(walk, after(data, 6));
    case 0x880B: return ppp(walk, data);
    case 0x6558: return walk_ethernet(walk, data);
    default: return type <= 1500 ? snap(walk, data) : NOT_IP;
    }
}

enum content walk_mpls(struct walk walk, struct bytes data) {
    for (bool is_bottom = false; !is_bottom; data = after(data, 4)) {
        NEED(data, 5);
        is_bottom = data.at[2] & 1;
    }
    unsigned version = data.at[0] >> 4;
    if (version == 4 || version == 6)
        return walk_ip(walk, data);
    return walk_ethernet(walk, after(data, data.size >= 2 && !be16(data.at) ? 4 : 0));
}

enum content walk_gre(struct walk walk, struct bytes data) {
    NEED(data, 4);
    uint32_t flags = be16(data.at), type = be16(data.at + 2);
    bool has_sequence = flags & 0x1000;
    data = after(data, 4 + 4 * (!!(flags & 0x8000) + !!(flags & 0x2000) + has_sequence + !!(flags & 0x80)));
    if (type == 0x88BE)
        return walk_ethernet(walk, after(data, has_sequence ? 8 : 0));
    if (type != 0x22EB)
        return walk_ether_type(walk, type, data);
    NEED(data, 12);
    struct bytes inner = after(data, data.at[11] & 1 ? 20 : 12);
    return (data.at[10] >> 2 & 0x1F) == 2 ? walk_ip(walk, inner) : walk_ethernet(walk, inner);
}

static enum content wifi(struct walk walk, struct bytes data, bool is_padded) {
    NEED(data, 2);
    unsigned control = data.at[0], flags = data.at[1];
    if ((control & 0x4F) != 0x08)
        return NOT_IP;
    if (flags & 0x40)
        return ENCRYPTED_WIFI;
    size_t header_bytes = (flags & 3) == 3 ? 30 : 24;
    bool is_aggregate = false;
    if (control & 0x80) {
        NEED(data, header_bytes + 2);
        is_aggregate = data.at[header_bytes] & 0x80;
        header_bytes += flags & 0x80 ? 6 : 2;
    }
    data = after(data, is_padded ? (header_bytes + 3) & ~(size_t)3 : header_bytes);
    if (!is_aggregate)
        return snap(walk, data);
    enum content content = MALFORMED;
    while (data.size > 14) {
        size_t size_bytes = 14 + be16(data.at + 12);
        content = snap(walk, after(first(data, size_bytes), 14));
        data = after(data, (size_bytes + 3) & ~(size_t)3);
    }
    return content;
}

static enum content radiotap(struct walk walk, struct bytes data) {
    NEED(data, 8);
    size_t at = 4;
    do {
        NEED(data, at + 4);
        at += 4;
    } while (data.at[at - 1] & 0x80);
    unsigned flags = 0;
    if (data.at[4] & 2) {
        at = data.at[4] & 1 ? ((at + 7) & ~(size_t)7) + 8 : at;
        NEED(data, at + 1);
        flags = data.at[at];
    }
    return flags & 0x40 ? NOT_IP : wifi(walk, after(data, le16(data.at + 2)), flags & 0x20);
}

static enum content nflog(struct walk walk, struct bytes data) {
    uint32_t (*number)(const uint8_t *) = walk.frame->is_big_endian ? be16 : le16;
    for (data = after(data, 4);; data = after(data, (number(data.at) + 3) & ~3u)) {
        NEED(data, 4);
        if (number(data.at) < 4)
            return MALFORMED;
        if (number(data.at + 2) == 9)
            return walk_ip(walk, after(first(data, number(data.at)), 4));
    }
}

static enum content gtp(struct walk walk, struct bytes data) {
    size_t at = data.at[0] & 7 ? 12 : 8;
    NEED(data, at);
    while (data.at[0] & 4 && data.at[at - 1]) {
        NEED(data, at + 1);
        if (!data.at[at])
            return MALFORMED;
        at += 4 * (size_t)data.at[at];
        NEED(data, at);
    }
    return walk_ip(walk, after(data, at));
}

static enum content tzsp(struct walk walk, struct bytes data) {
    bool is_wifi = data.at[3] == 18;
    for (data = after(data, 4); data.size < 1 || data.at[0] != 1;) {
        NEED(data, 2);
        data = after(data, data.at[0] ? 2 + (size_t)data.at[1] : 1);
    }
    return is_wifi ? wifi(walk, after(data, 1), false) : walk_ethernet(walk, after(data, 1));
}

enum content walk_udp_tunnel(struct walk walk, uint32_t port, struct bytes data, bool *is_tunnel) {
    const uint8_t *at = data.at;
    *is_tunnel = data.size >= 4;
    if (!*is_tunnel)
        return UDP;
    if ((port == 4789 || port == 8472) && (at[0] & 0x7F) == 0x08)
        return walk_ethernet(walk, after(data, 8));
    if (port == 6081 && at[0] < 0x40)
        return walk_ether_type(walk, be16(at + 2), after(data, 8 + 4 * (size_t)at[0]));
    if (port == 2152 && at[0] >> 4 == 3 && at[1] == 0xFF)
        return gtp(walk, data);
    if (port == 37008 && at[0] == 1 && at[1] <= 1 && (be16(at + 2) == 1 || be16(at + 2) == 18))
        return tzsp(walk, data);
    *is_tunnel = false;
    return UDP;
}

static enum content link_layer(struct walk walk, struct bytes data) {
    switch (walk.frame->link_type) {
    case 0: case 108: return walk_ip(walk, after(data, 4));
    case 1: return walk_ethernet(walk, data);
    case 9: case 50: return data.size && (data.at[0] & 0x7F) == 0x0F ? typed(walk, data, 2, 4) : ppp(walk, data);
    case 12: case 14: case 101: case 228: case 229: return walk_ip(walk, data);
    case 51: return ppp(walk, after(data, 6));
    case 104: return typed(walk, data, 2, 4);
    case 105: return wifi(walk, data, false);
    case 113: return typed(walk, data, 14, 16);
    case 127: return radiotap(walk, data);
    case 204: return ppp(walk, after(data, 1));
    case 239: return nflog(walk, data);
    case 276: return typed(walk, data, 0, 20);
    default: return UNKNOWN_LINK;
    }
}

enum content walk_frame(const struct frame *frame, struct sink *sink) {
    enum content content = link_layer((struct walk){frame, sink, 0}, frame->data);
    return content == MALFORMED && frame->missing_bytes ? CUT : content;
}
