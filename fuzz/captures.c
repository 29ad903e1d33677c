/* The capture reader on any bytes. Byte 0 has flags, and bytes 1 and 2 the link type. The rest is
 * read as one frame, which then ends where its allocation does, and again as a file's records. */
#include <string.h>

#include "columns.h"
#include "records.h"
#include "require.h"

static struct bytes input;
static volatile uint8_t sum;

static void read_all(struct bytes data) {
    for (size_t at = 0; at < data.size; at++)
        sum += data.at[at];
}

static void check_row(struct sink *sink, struct bytes key, struct bytes row) {
    REQUIRE(key.size == 16 || key.size == 40);
    REQUIRE(row.size == (sink->wants_tcp ? sizeof(struct tcp_row) : sizeof(struct rtp_row)));
    read_all(key);
    read_all(row);
}

static void check_piece(struct sink *sink, enum content content, struct bytes key, int64_t time_ns,
                        uint32_t position, size_t sent_bytes, struct bytes payload) {
    REQUIRE(!sink->wants_tcp && time_ns >= 0 && payload.size && payload.size <= sent_bytes);
    REQUIRE(payload.at >= input.at && payload.at + payload.size <= input.at + input.size);
    read_all(key);
    read_all(payload);
}

static void run_columns(void) {
    void *out = malloc(input.size + 1); /* as much as module.c gives */
    double ticks = 0, least, most;
    int64_t first_ns, last_ns;
    estimate_jitter(input, 125000, 0, 1e9);
    REQUIRE(find_breaks(input, 100, 5, out) <= extend_sequences(input, INT64_MAX, out));
    REQUIRE(transits(input, input, INT64_MAX, &ticks, 1, out) == timestamp_steps(input, 7, out));
    REQUIRE(8 * find_changes(input, out) <= input.size && 8 * find_outside(input, -1, 1, out) <= input.size);
    extremes(input, &least, &most);
    arrival_range(input, &first_ns, &last_ns);
    free(out);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 3)
        return 0;
    input = (struct bytes){data + 3, size - 3};
    struct sink sink = {.wants_tcp = data[0] & 1, .row = check_row, .piece = check_piece};
    struct frame frame = {input, be16(data + 1), data[0] & 8 ? UINT32_MAX : 0, 0, data[0] & 2};
    REQUIRE(walk_frame(&frame, &sink) < CONTENTS);

    struct interface interfaces[] = {{frame.link_type, 1000000, 0}, {1, 1000000000, 8999999999}, {1, 0, 0}};
    struct layout layout = {data[0] & 4, data[0] & 2, {(const uint8_t *)interfaces, sizeof interfaces}};
    uint64_t counts[CONTENTS] = {0};
    REQUIRE(scan_records(input, &layout, &sink, counts) <= input.size);
    run_columns();
    return 0;
}
