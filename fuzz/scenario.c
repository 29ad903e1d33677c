/* libFuzzer's entry: an input is a script, and its first byte picks the scenario. */
#include "scenario.h"

int64_t monotonic_now_ns, wall_offset_now_ns;
struct scratch shared_scratch;

static const uint8_t *next_byte, *input_end;

int clock_gettime(clockid_t clock, struct timespec *now) {
    int64_t now_ns = monotonic_now_ns + (clock == CLOCK_REALTIME ? wall_offset_now_ns : 0);
    *now = (struct timespec){now_ns / NS_PER_S, now_ns % NS_PER_S};
    return 0;
}

bool has_input(void) { return next_byte < input_end; }

int64_t take(int bytes) {
    int64_t value = 0;
    while (bytes--)
        value = value << 8 | (has_input() ? *next_byte++ : 0);
    return value;
}

int64_t take_span_ns(void) {
    int64_t mantissa = take(1);
    return mantissa << take(1) % 31;
}

int take_streams(struct stream *streams) {
    int count = (int)(take(1) % (MAX_STREAMS + 1));
    for (int at = 0; at < count; at++) {
        int64_t any_bytes = LOAD_HEADER_BYTES + take(2) % (MAX_PAYLOAD_BYTES - LOAD_HEADER_BYTES);
        streams[at].payload_bytes = (int)PICK(LOAD_HEADER_BYTES, 1222, MAX_PAYLOAD_BYTES, any_bytes);
        streams[at].datagrams_per_s = (double)min64(max64(take_span_ns(), 1), 100000000000) / 100;
    }
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t length) {
    static void (*const scenarios[])(void) = {play_tally, play_pacer, play_receiver, play_sender,
                                              play_reflection};
    next_byte = input, input_end = input + length;
    void (*play)(void) = scenarios[take(1) % COUNT_OF(scenarios)];
    monotonic_now_ns = PICK(NS_PER_S, 400 * 86400 * NS_PER_S);
    /* A host without a battery clock, a usual one, and one at the end of the wire's 32 bits. */
    wall_offset_now_ns = PICK(10, 1800000000, INT64_C(4294967290)) * NS_PER_S;
    play();
    return 0;
}
