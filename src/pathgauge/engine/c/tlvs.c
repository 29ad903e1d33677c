#include "tlvs.h"

#include "load_header.h"

enum { UNRECOGNISED = 0x80, MALFORMED = 0x40, UNVERIFIED = 0x20 };
enum { EXTRA_PADDING = 1, LOCATION = 2, CLASS_OF_SERVICE = 4, HMAC = 8, REPLY_ECN = 245 };
enum { SOURCE_MAC = 1, SOURCE_EUI64 = 3, DESTINATION_IP = 4, SOURCE_IP = 7 };
enum { TLV_BYTES = 4, MAC_BYTES = 8, ADDRESS_BYTES = 16, PORTS_BYTES = 4, CLASS_BYTES = 4, MOST_TLVS = 16 };

struct field {
    size_t at, end; /* the end is as its header claims */
    uint8_t kind;
};

static int list_fields(const uint8_t *packet, size_t at, size_t end, struct field *fields) {
    int count = 0;
    for (; count < MOST_TLVS && at + TLV_BYTES <= end && packet[at + 1]; at = fields[count++].end)
        fields[count] = (struct field){at, at + TLV_BYTES + get16(packet + at + 2), packet[at + 1]};
    return count;
}

static size_t value_bytes(const struct field *field) { return field->end - field->at - TLV_BYTES; }

static bool is_signed(const uint8_t *packet, size_t length, const struct field *field, struct signer *signer) {
    uint8_t digest[HMAC_BYTES];
    if (field->kind != HMAC || field->end > length || value_bytes(field) != HMAC_BYTES ||
        !signer->digest_tlvs(signer, packet, field->at, digest))
        return false;
    volatile uint8_t difference = 0; /* so that the time does not tell how much was right */
    for (size_t at = 0; at < HMAC_BYTES; at++)
        difference |= digest[at] ^ packet[field->at + TLV_BYTES + at];
    return !difference;
}

void sign_tlvs(uint8_t *packet, size_t hmac_at, struct signer *signer) {
    (void)signer->digest_tlvs(signer, packet, hmac_at, packet + hmac_at + TLV_BYTES);
}

static void locate(uint8_t *packet, const struct field *location, uint16_t own_port,
                   const struct sender_address *sender, const struct headers *headers) {
    size_t ports_at = location->at + TLV_BYTES;
    put16(packet + ports_at, own_port);
    put16(packet + ports_at + 2, sender->port);
    struct field fields[MOST_TLVS];
    int count = list_fields(packet, ports_at + PORTS_BYTES, location->end, fields);
    for (const struct field *field = fields; field < fields + count; field++) {
        bool is_address = field->kind == DESTINATION_IP || field->kind == SOURCE_IP;
        size_t size = is_address ? ADDRESS_BYTES : field->kind == SOURCE_MAC ? MAC_BYTES : 0;
        uint8_t *head = packet + field->at;
        head[0] = size ? 0 : UNRECOGNISED;
        if (field->end > location->end || (size && value_bytes(field) != size)) {
            head[0] |= MALFORMED;
            return;
        }
        if (is_address) {
            head[1] += sender->host_bytes == 4 ? 1 : 2;
            memcpy(head + TLV_BYTES, field->kind == SOURCE_IP ? sender->host : headers->destination, size);
        } else if (size) {
            head[1] = SOURCE_EUI64;
            memset(head + TLV_BYTES, 0, size);
        }
    }
}

static void answer_class(uint8_t *value, uint8_t max_dscp, struct headers *headers) {
    int asked = value[0] >> 2, is_refused = asked > max_dscp;
    int dscp = is_refused ? headers->arrived_class >> 2 : asked;
    headers->reply_class = (uint8_t)(dscp << 2 | (headers->reply_class & ECN_BITS));
    put16(value, (uint16_t)(asked << 10 | headers->arrived_class << 2 | is_refused));
    put16(value + 2, 0);
}

size_t answer_tlvs(const struct reflection *reflection, uint8_t *packet, size_t length, bool is_keyed,
                   const struct sender_address *sender, struct headers *headers) {
    struct field fields[MOST_TLVS];
    int count = list_fields(packet, is_keyed ? KEYED_BYTES : BASE_BYTES, length, fields), hmacs = 0;
    const struct field *last = NULL; /* but for padding */
    for (const struct field *field = fields; field < fields + count; field++) {
        last = field->kind == EXTRA_PADDING ? last : field;
        hmacs += field->kind == HMAC;
    }
    size_t hmac_at = is_keyed && last ? last->at : 0;
    if (hmac_at && (hmacs != 1 || !is_signed(packet, length, last, headers->signer))) {
        for (const struct field *field = fields; field < fields + count; field++)
            packet[field->at] |= UNVERIFIED;
        return 0;
    }
    for (const struct field *field = fields; field < fields + count; field++) {
        uint8_t *value = packet + field->at + TLV_BYTES, flags = field->end > length ? MALFORMED : 0;
        if (field->kind == LOCATION) {
            if (flags || value_bytes(field) < PORTS_BYTES)
                flags = MALFORMED;
            else
                locate(packet, field, reflection->port, sender, headers);
        } else if (field->kind == CLASS_OF_SERVICE) {
            if (flags || value_bytes(field) != CLASS_BYTES)
                flags = MALFORMED;
            else
                answer_class(value, reflection->max_dscp, headers);
        } else if (field->kind == REPLY_ECN && !flags && value_bytes(field) == 4 && !memcmp(value, "ECN", 3)) {
            headers->reply_class = (uint8_t)((headers->reply_class & ~ECN_BITS) | (value[3] & ECN_BITS));
        } else if (field->kind != EXTRA_PADDING && field->at != hmac_at) {
            flags |= UNRECOGNISED;
        }
        packet[field->at] = flags;
        if (flags & MALFORMED)
            break;
    }
    return hmac_at;
}
