/* Operations on the write-intent bitmap, which has one mark for each region of an image. */
#include "index/record.h"

/* How many marks a range of blocks needs, from its first region on. */
static uint64_t marks_needed(struct block_range range)
{
	if (range.first >= range.end)
		return 0;
	return MIN(WRITE_INTENT_COUNT,
		   howmany(range.end, REGION_BLOCKS) - range.first / REGION_BLOCKS);
}

void write_intents_add(struct write_intents *write_intents, struct block_range range)
{
	write_intents->changing = 1;
	for (uint64_t i = 0; i < marks_needed(range); i++) {
		uint64_t bit = (range.first / REGION_BLOCKS + i) % WRITE_INTENT_COUNT;

		write_intents->words[bit / 64] |= (uint64_t)1 << bit % 64;
	}
}

bool write_intents_cover(const struct write_intents *write_intents, struct block_range range)
{
	for (uint64_t i = 0; i < marks_needed(range); i++) {
		uint64_t bit = (range.first / REGION_BLOCKS + i) % WRITE_INTENT_COUNT;

		if (!(write_intents->words[bit / 64] >> bit % 64 & 1))
			return false;
	}
	return write_intents->changing;
}

void write_intents_unite(struct write_intents *write_intents, const struct write_intents *other)
{
	write_intents->changing |= other->changing;
	for (size_t i = 0; i < ARRAY_SIZE(write_intents->words); i++)
		write_intents->words[i] |= other->words[i];
}

void write_intents_intersect(struct write_intents *write_intents, const struct write_intents *other)
{
	write_intents->changing &= other->changing;
	for (size_t i = 0; i < ARRAY_SIZE(write_intents->words); i++)
		write_intents->words[i] &= other->words[i];
}
