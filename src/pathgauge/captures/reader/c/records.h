/* Runs through sound packet records. It stops at any other record, which records.py then reads. */
#ifndef PG_RECORDS_H
#define PG_RECORDS_H

#include "walk.h"

struct interface { int64_t link_type, ticks_per_s, offset_s; }; /* no ticks: left to Python */

struct layout {
    bool is_pcapng, is_big_endian;
    struct bytes interfaces; /* a pcap file has one */
};

/* Returns how many bytes it has used, and adds each frame to `counts`. */
size_t scan_records(struct bytes data, const struct layout *, struct sink *, uint64_t counts[CONTENTS]);

#endif
