#include "index/record.h"

/* How many marks a range of blocks needs, from its first region on. */
static uint64_t marks_needed(struct block_range range)
{
	if (range.first >= range.end)
		return 0;
	return MIN(MARK_COUNT, howmany(range.end, REGION_BLOCKS) - range.first / REGION_BLOCKS);
}

void marks_add(struct marks *marks, struct block_range range)
{
	marks->changing = 1;
	for (uint64_t i = 0; i < marks_needed(range); i++) {
		uint64_t mark = (range.first / REGION_BLOCKS + i) % MARK_COUNT;

		marks->words[mark / 64] |= (uint64_t)1 << mark % 64;
	}
}

bool marks_cover(const struct marks *marks, struct block_range range)
{
	for (uint64_t i = 0; i < marks_needed(range); i++) {
		uint64_t mark = (range.first / REGION_BLOCKS + i) % MARK_COUNT;

		if (!(marks->words[mark / 64] >> mark % 64 & 1))
			return false;
	}
	return marks->changing;
}

void marks_unite(struct marks *marks, const struct marks *other)
{
	marks->changing |= other->changing;
	for (size_t i = 0; i < ARRAY_SIZE(marks->words); i++)
		marks->words[i] |= other->words[i];
}

void marks_intersect(struct marks *marks, const struct marks *other)
{
	marks->changing &= other->changing;
	for (size_t i = 0; i < ARRAY_SIZE(marks->words); i++)
		marks->words[i] &= other->words[i];
}
