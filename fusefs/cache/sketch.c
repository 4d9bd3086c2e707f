/* The count-min sketch behind admission. All four counters of a block lie in one cache line. */
#include "cache/sketch.h"

#include <string.h>

enum {
	PROBES = 4,
	LINE_WORDS = 8, /* a block's counters share one cache line */
	MAX_COUNT = 15,
	/* Counts are halved after this many reads per word, which is 32 per block of capacity. */
	AGEING_PERIOD = 16,
};

void sketch_reset(struct sketch *sketch, size_t blocks)
{
	free(sketch->words);
	*sketch = (struct sketch){
		.word_count = roundup(blocks * SKETCH_BYTES_PER_BLOCK / 8, LINE_WORDS),
	};
	if (!blocks)
		return;
	sketch->words =
		aligned_alloc(LINE_WORDS * sizeof(uint64_t), sketch->word_count * sizeof(uint64_t));
	if (!sketch->words)
		abort();
	memset(sketch->words, 0, sketch->word_count * sizeof(uint64_t));
}

/* Finds one of a block's counters. Each probe has its own two words, so probes never collide. */
static uint64_t *locate(const struct sketch *sketch, uint64_t hash, size_t probe, size_t *shift)
{
	size_t line = (hash >> 32) * (sketch->word_count / LINE_WORDS) >> 32;
	size_t choice = hash >> (8 + 5 * probe) & 31;

	*shift = 4 * (choice & 15);
	return &sketch->words[line * LINE_WORDS + 2 * probe + (choice >> 4)];
}

void sketch_prefetch(const struct sketch *sketch, uint64_t hash)
{
	size_t shift;

	if (sketch->word_count)
		__builtin_prefetch(locate(sketch, hash, 0, &shift));
}

unsigned int sketch_count(const struct sketch *sketch, uint64_t hash)
{
	unsigned int least = MAX_COUNT;

	if (!sketch->word_count)
		return 0;
	for (size_t probe = 0, shift; probe < PROBES; probe++) {
		const uint64_t *word = locate(sketch, hash, probe, &shift);

		least = MIN(least, *word >> shift & MAX_COUNT);
	}
	return least;
}

/*
 * This is a conservative update: raising only the counters that are too low inflates other blocks'
 * counts less.
 */
void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned int count)
{
	DEBUG_ASSERT(count <= MAX_COUNT);
	for (size_t probe = 0, shift; sketch->word_count && probe < PROBES; probe++) {
		uint64_t *word = locate(sketch, hash, probe, &shift);
		uint64_t now = *word >> shift & MAX_COUNT;

		if (now < count)
			*word += (count - now) << shift;
	}
}

unsigned int sketch_add(struct sketch *sketch, uint64_t hash)
{
	unsigned int count = MIN(MAX_COUNT, sketch_count(sketch, hash) + 1);

	sketch_raise(sketch, hash, count);
	if (++sketch->additions < AGEING_PERIOD * sketch->word_count)
		return count;
	sketch->additions = 0;
	for (size_t i = 0; i < sketch->word_count; i++)
		sketch->words[i] = sketch->words[i] >> 1 & 0x7777777777777777;
	return count / 2;
}
