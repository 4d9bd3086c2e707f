/* A histogram, by age, of a guest's blocks that scans found again and those that were lost. */
#pragma once

#include "guest/tracker.h"

/* The histogram has this many buckets for each doubling of the age. */
#define SURVIVAL_STEPS 64

struct survival {
	float balance[27 * SURVIVAL_STEPS]; /* above 0 where more than one in twenty is lost */
	uint32_t lost;
};

void survival_note_lost(struct survival *survival, ticks age);

/* Only a sample of the kept blocks is inspected, and each stands for `weight` of them. */
void survival_note_kept(struct survival *survival, ticks age, float weight);

/* The age at which the guest starts to evict, or 0 if the losses are spread too thinly to tell. */
ticks survival_eviction_age(const struct survival *survival);
