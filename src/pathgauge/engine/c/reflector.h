/* Answers the probes that wait on a listening UDP socket. */
#ifndef PG_REFLECTOR_H
#define PG_REFLECTOR_H

#include "reflection.h"

struct reflector_turn {
    int counts[VERDICTS];
    struct sender_address latest[VERDICTS];
};

/* The HMAC is a library's, which the caller brings. */
struct signer {
    bool (*verify)(struct signer *, const uint8_t *packet, const struct sender_address *, int64_t wall_ns, int64_t now_ns);
    bool (*sign)(struct signer *, uint8_t *packet); /* with the key of the last probe that was good */
};

/* One bounded turn. The socket must deliver packet info, timestamps, hop limits and markings. */
void reflector_serve(struct reflection *reflection, int fd, struct signer *signer_or_null,
                     struct reflector_turn *turn);

#endif
