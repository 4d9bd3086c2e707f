/* Finds the eviction age in a histogram of kept and lost blocks. */
#include "guest/survival.h"

#include "cache/log_scale.h"

/* One lost block outweighs this many kept, so a bucket balances at one loss in twenty. */
#define LOSS_WEIGHT 19

void survival_note_lost(struct survival *survival, ticks age)
{
	survival->balance[log_scale_bucket(age, SURVIVAL_STEPS)] += LOSS_WEIGHT;
	survival->lost++;
}

void survival_note_kept(struct survival *survival, ticks age, float weight)
{
	survival->balance[log_scale_bucket(age, SURVIVAL_STEPS)] -= weight;
}

/*
 * Finds the youngest run of ages whose balance is worth a quarter of all losses. Deleted files and
 * rewritten pages make smaller runs, which are skipped. A guest with active and inactive lists has
 * a second, higher eviction age for the blocks that it used again, which is why the youngest run
 * counts.
 */
ticks survival_eviction_age(const struct survival *survival)
{
	size_t start = 0;
	double run = 0;

	for (size_t bucket = 0; bucket < ARRAY_SIZE(survival->balance); bucket++) {
		if (run <= 0) {
			start = bucket;
			run = 0;
		}
		run += survival->balance[bucket];
		if (run > (double)survival->lost * LOSS_WEIGHT / 4)
			return MAX(log_scale_start(start, SURVIVAL_STEPS), 1);
	}
	return 0;
}
