/* IP, and the UDP and TCP in it. packets.py explains each step. */
#include <string.h>

#include "layers.h"

enum { MAX_KEY_BYTES = 40, RTP_HEADER_BYTES = 12, TEXT_SAMPLE_BYTES = 16 };

struct ip {
    struct bytes addresses; /* the source, then the destination */
    uint64_t sent_bytes;    /* of its payload */
    uint32_t id, offset_bytes;
    uint16_t traits;
    uint8_t protocol, dscp, hop_limit;
    bool is_fragment;
};

static const uint8_t NO_PORTS[4];

static struct bytes make_key(uint8_t *key, const struct ip *ip, const uint8_t *ports, uint32_t tag) {
    size_t size = ip->addresses.size;
    memcpy(key, ip->addresses.at, size);
    memcpy(key + size, ports, 4);
    for (int at = 0; at < 4; at++)
        key[size + 4 + at] = (uint8_t)(tag >> (24 - 8 * at));
    return (struct bytes){key, size + 8};
}

static void keep_text(struct walk walk, enum content transport, const struct ip *ip,
                      const uint8_t *ports, uint32_t position, struct bytes data) {
    for (size_t at = 0; at < first(data, TEXT_SAMPLE_BYTES).size; at++)
        if (data.at[at] > '~' || (data.at[at] < ' ' && !memchr("\t\r\n", data.at[at], 3)))
            return;
    uint8_t key[MAX_KEY_BYTES];
    if (data.size && !walk.sink->wants_tcp)
        walk.sink->piece(walk.sink, transport, make_key(key, ip, ports, ip->is_fragment ? ip->id : 0),
                         walk.frame->time_ns, position, data.size, data);
}

static enum content media(struct walk walk, const struct ip *ip, const uint8_t *ports,
                          struct bytes data, size_t sent_bytes) {
    const uint8_t *at = data.at;
    uint8_t key[MAX_KEY_BYTES];
    if (data.size && at[0] >> 6 != 2)
        return UDP;
    if (data.size >= 4 && at[1] >= 200 && at[1] <= 207 && 4 + 4 * be16(at + 2) <= sent_bytes) {
        walk.sink->piece(walk.sink, RTCP, make_key(key, ip, ports, 0), walk.frame->time_ns, 0,
                         sent_bytes, data);
        return RTCP;
    }
    if (sent_bytes < RTP_HEADER_BYTES)
        return UDP;
    NEED(data, RTP_HEADER_BYTES);
    size_t header_bytes = RTP_HEADER_BYTES + 4 * (at[0] & 0x0F);
    if (at[0] & 0x10)
        header_bytes += 4 + (data.size >= header_bytes + 4 ? 4 * be16(at + header_bytes + 2) : 0);
    if ((at[1] & 0x60) == 0x40 || header_bytes > sent_bytes)
        return UDP;
    size_t size_bytes = sent_bytes - header_bytes;
    size_bytes = size_bytes < MAX_ROW_PAYLOAD_BYTES ? size_bytes : MAX_ROW_PAYLOAD_BYTES;
    struct rtp_row row = {walk.frame->time_ns, be32(at + 4), (uint16_t)be16(at + 2), at[1],
                          (uint8_t)(size_bytes | (ip->is_fragment ? ROW_IS_FRAGMENT : 0))};
    walk.sink->row(walk.sink, make_key(key, ip, ports, be32(at + 8)),
                   (struct bytes){(const uint8_t *)&row, sizeof row});
    return RTP;
}

static struct bytes without_turn(struct bytes data, size_t *sent_bytes) {
    if (data.size < 4)
        return data;
    size_t size_bytes = be16(data.at + 2);
    if (data.at[0] >> 6 == 1 && size_bytes + 4 <= *sent_bytes && *sent_bytes <= size_bytes + 7)
        return first(after(data, 4), *sent_bytes = size_bytes);
    if (data.size < 8 || (be16(data.at) | 1) != 0x17 || be32(data.at + 4) != 0x2112A442)
        return data;
    for (struct bytes rest = after(data, 20); rest.size >= 4; rest = after(rest, 4 + ((size_bytes + 3) & ~(size_t)3))) {
        size_bytes = be16(rest.at + 2);
        if (be16(rest.at) == 0x13)
            return first(after(rest, 4), *sent_bytes = size_bytes);
    }
    return data;
}

static enum content udp(struct walk walk, const struct ip *ip, struct bytes data) {
    NEED(data, 8);
    size_t sent_bytes = be16(data.at + 4) < 8 ? 0 : be16(data.at + 4) - 8;
    struct bytes payload = first(after(data, 8), sent_bytes);
    for (int port_at = 2; port_at >= 0; port_at -= 2) {
        bool is_tunnel;
        enum content content = walk_udp_tunnel(walk, be16(data.at + port_at), payload, &is_tunnel);
        if (is_tunnel)
            return content;
    }
    if (walk.sink->wants_tcp)
        return UDP;
    payload = without_turn(payload, &sent_bytes);
    keep_text(walk, UDP, ip, NO_PORTS, 8, payload);
    return media(walk, ip, data.at, payload, sent_bytes);
}

static void read_options(struct bytes options, struct tcp_row *row) {
    while (options.size >= 2 && options.at[0]) {
        size_t kind = options.at[0], size_bytes = kind == 1 ? 1 : options.at[1];
        if (!size_bytes || size_bytes > options.size)
            return;
        if (kind == 2 && size_bytes == 4)
            row->mss_bytes = (uint16_t)be16(options.at + 2);
        if (kind == 8 && size_bytes == 10) {
            row->ts_value = be32(options.at + 2);
            row->ts_echo = be32(options.at + 6);
            row->traits |= HAS_TIMESTAMPS;
        }
        for (size_t edge = 0; kind == 5 && edge < 4; edge++)
            row->sacks[edge] = size_bytes >= 10 + 8 * (edge / 2) ? be32(options.at + 2 + 4 * edge) : 0;
        options = after(options, size_bytes);
    }
}

static enum content tcp(struct walk walk, const struct ip *ip, struct bytes data) {
    if (data.size < 20)
        return walk.sink->wants_tcp ? MALFORMED : TCP;
    const uint8_t *at = data.at;
    size_t header_bytes = 4 * (size_t)(at[12] >> 4);
    if (!walk.sink->wants_tcp) {
        keep_text(walk, TCP, ip, at, be32(at + 4), after(data, header_bytes));
        return TCP;
    }
    if (ip->is_fragment)
        return FRAGMENT;
    if (header_bytes < 20 || header_bytes > ip->sent_bytes)
        return MALFORMED;
    struct tcp_row row = {
        .time_ns = walk.frame->time_ns, .sequence = be32(at + 4), .acknowledged = be32(at + 8),
        .payload_bytes = (uint32_t)(ip->sent_bytes - header_bytes),
        .traits = (uint16_t)(ip->traits | at[13] << FLAGS_SHIFT), .window = (uint16_t)be16(at + 14),
        .ip_id = (uint16_t)ip->id, .dscp = ip->dscp, .hop_limit = ip->hop_limit};
    read_options(after(first(data, header_bytes), 20), &row);
    uint8_t key[MAX_KEY_BYTES];
    struct bytes whole = make_key(key, ip, at, 0);
    size_t half = ip->addresses.size / 2;
    int order = memcmp(key, key + half, half);
    if (order > 0 || (!order && be16(at) > be16(at + 2))) {
        memcpy(key, ip->addresses.at + half, half);
        memcpy(key + half, ip->addresses.at, half);
        memcpy(key + 2 * half, at + 2, 2);
        memcpy(key + 2 * half + 2, at, 2);
        row.traits |= IS_FROM_SECOND;
    }
    walk.sink->row(walk.sink, whole, (struct bytes){(const uint8_t *)&row, sizeof row});
    return TCP;
}

static enum content transport(struct walk walk, const struct ip *ip, struct bytes data) {
    if (ip->offset_bytes) {
        if (ip->protocol == 17)
            keep_text(walk, UDP, ip, NO_PORTS, ip->offset_bytes, data);
        return FRAGMENT;
    }
    switch (ip->protocol) {
    case 4: case 41: return walk_ip(walk, data);
    case 6: return tcp(walk, ip, data);
    case 17: return udp(walk, ip, data);
    case 47: return walk_gre(walk, data);
    case 50: return ESP;
    case 97: return walk_ethernet(walk, after(data, 2));
    case 137: return walk_mpls(walk, data);
    case 143: return walk_ethernet(walk, data);
    default: return OTHER_IP;
    }
}

static bool is_extension(unsigned kind) { return kind == 0 || kind == 43 || kind == 44 || kind == 60; }

enum content walk_ip(struct walk walk, struct bytes data) {
    DESCEND(walk);
    NEED(data, 1);
    const uint8_t *at = data.at;
    unsigned version = at[0] >> 4;
    struct ip ip;
    uint64_t total_bytes, header_bytes;
    if (version == 4) {
        NEED(data, 20);
        ip = (struct ip){.addresses = {at + 12, 8}, .id = be16(at + 4), .protocol = at[9],
                         .offset_bytes = 8 * (be16(at + 6) & 0x1FFF), .dscp = at[1] >> 2,
                         .is_fragment = be16(at + 6) & 0x3FFF, .hop_limit = at[8]};
        total_bytes = be16(at + 2), header_bytes = 4 * (at[0] & 0x0F);
    } else if (version == 6) {
        NEED(data, 40);
        ip = (struct ip){.addresses = {at + 8, 32}, .protocol = at[6], .dscp = be16(at) >> 6 & 0x3F,
                         .traits = be32(at) & 0xFFFFF ? HAS_FLOW_LABEL : 0, .hop_limit = at[7]};
        total_bytes = be16(at + 4) ? 40 + be16(at + 4) : 0, header_bytes = 40;
    } else {
        return NOT_IP;
    }
    total_bytes = total_bytes ? total_bytes : (uint64_t)data.size + walk.frame->missing_bytes;
    data = total_bytes < data.size ? first(data, (size_t)total_bytes) : data;
    while (!ip.offset_bytes && (ip.protocol == 51 || (version == 6 && is_extension(ip.protocol)))) {
        NEED(data, header_bytes + 8);
        const uint8_t *extension = at + header_bytes;
        if (ip.protocol == 44) {
            ip.id = be32(extension + 4);
            ip.offset_bytes = be16(extension + 2) & 0xFFF8;
            ip.is_fragment = be16(extension + 2) & 0xFFF9;
        }
        header_bytes += 8 + (ip.protocol == 44 ? 0 : extension[1] * (ip.protocol == 51 ? 4 : 8));
        ip.protocol = extension[0];
        ip.traits |= HAS_EXTENSIONS;
    }
    if (header_bytes < 20 || header_bytes > total_bytes)
        return MALFORMED;
    ip.sent_bytes = total_bytes - header_bytes;
    return transport(walk, &ip, after(data, (size_t)header_bytes));
}
