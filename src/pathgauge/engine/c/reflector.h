/* Answers the probes that wait on a listening UDP socket. */
#ifndef PG_REFLECTOR_H
#define PG_REFLECTOR_H

#include "reflection.h"

struct reflector_turn {
    int counts[VERDICTS];
    struct sender_address latest[VERDICTS];
};

/* One bounded turn. The socket must deliver packet info, timestamps, hop limits and markings. */
void reflector_serve(struct reflection *reflection, int fd, struct signer *signer_or_null,
                     struct reflector_turn *turn);

#endif
