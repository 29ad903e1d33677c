/* Any probe from any sender: the reply is no longer than it may be, and never starts a loop. */
#include "reflection.h"
#include "scenario.h"

static struct reflection reflection;

/* Reads all that a real one would. A digest of zeros lets the fuzzer reach the signed TLVs. */
static bool digest_tlvs(struct signer *signer, const uint8_t *packet, size_t hmac_at, uint8_t *digest) {
    REQUIRE(hmac_at >= KEYED_BYTES && packet[hmac_at + 1] == 8);
    memset(digest, 0, HMAC_BYTES);
    return true;
}

void play_reflection(void) {
    struct signer signer = {.digest_tlvs = digest_tlvs};
    memset(&reflection, 0, sizeof reflection);
    reflection.max_per_s = (double)PICK(1, 10, 1000000), reflection.hash_seed = (uint64_t)take(4);
    reflection.needs_key = take(1) & 1;
    reflection.max_dscp = 45;
    while (has_input()) {
        monotonic_now_ns += take_span_ns();
        int64_t wall_ns = monotonic_now_ns + wall_offset_now_ns;
        struct sender_address sender = {.host_bytes = (uint16_t)PICK(4, 16)};
        put32(sender.host, (uint32_t)take(4));
        sender.port = (uint16_t)PICK(862, 19, 1024 + take(1));
        size_t asked = (size_t)PICK(take(1), BASE_BYTES + take(1), MAX_PROBE_BYTES), length = asked;
        /* Exactly the room promised, so that the sanitizer sees any byte beyond it. */
        uint8_t *packet = calloc(asked < BASE_BYTES ? BASE_BYTES : asked, 1), head[KEYED_BYTES] = {0};
        for (int64_t changes = take(1) % 32; asked && changes; changes--)
            packet[(size_t)take(2) % asked] = (uint8_t)take(1);
        memcpy(head, packet, asked < sizeof head ? asked : sizeof head);
        bool is_keyed = asked >= KEYED_BYTES && take(1) & 1;
        struct headers headers = {.hop_limit = 7, .arrived_class = head[3], .signer = &signer};
        if (reflect(&reflection, packet, &length, is_keyed, &sender, &headers, wall_ns, monotonic_now_ns) == ANSWER) {
            REQUIRE(asked >= 14 && sender.port != 19 && (is_keyed || !reflection.needs_key));
            REQUIRE(length == (asked < BASE_BYTES ? BASE_BYTES : asked));
            REQUIRE(is_keyed ? !memcmp(packet + 48, head, 4) && !memcmp(packet + 64, head + 16, 10) && packet[80] == 7
                             : !memcmp(packet + 24, head, 14) && packet[40] == 7);
            REQUIRE(headers.reply_class >> 2 <= reflection.max_dscp || headers.reply_class >> 2 == head[3] >> 2);
            bool at_the_eras_first_second = !get32(packet + (is_keyed ? 32 : 16));
            REQUIRE(at_the_eras_first_second ||
                    reflect(&reflection, packet, &length, is_keyed, &sender, &headers, wall_ns, monotonic_now_ns) != ANSWER);
        }
        free(packet);
    }
}
