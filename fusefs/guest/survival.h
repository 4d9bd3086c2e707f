/* Which of a guest's blocks one scan found again and which it did not, by their age. */
#pragma once

#include "guest/ledger.h"

/* Ages are told apart to a sixty-fourth. */
#define SURVIVAL_STEPS 64

struct survival {
	int32_t balance[27 * SURVIVAL_STEPS]; /* above 0 where more than one in twenty is lost */
	uint32_t lost;
	ticks oldest_kept;
};

void survival_note(struct survival *survival, ticks age, bool kept);

/* The age at which the guest starts to evict, or 0 if the losses are spread too thinly to tell. */
ticks survival_cliff(const struct survival *survival);
