/* Answers a probe's TLVs (RFC 8972 §4) in place. stamp/tlvs.py has the same rules, and explains them. */
#ifndef PG_TLVS_H
#define PG_TLVS_H

#include "reflection.h"

/* Sets the reply's class. Returns where the HMAC TLV that must be signed begins, or 0. */
size_t answer_tlvs(const struct reflection *reflection, uint8_t *packet, size_t length, bool is_keyed,
                   const struct sender_address *sender, struct headers *headers);
/* Call it once the packet has the reply's sequence number. */
void sign_tlvs(uint8_t *packet, size_t hmac_at, struct signer *signer);

#endif
