/* A set of byte ranges, kept as an unsorted array that every operation scans. */
#include "fs/byte_set.h"

static void append(struct byte_set *set, struct byte_range range)
{
	if (range.first >= range.end)
		return;
	set->ranges = must_realloc(set->ranges, (set->count + 1) * sizeof(range));
	set->ranges[set->count++] = range;
}

void byte_set_add(struct byte_set *set, struct byte_range range)
{
	for (size_t i = set->count; i--;) {
		struct byte_range old = set->ranges[i];

		if (old.first > range.end || old.end < range.first)
			continue;
		range = (struct byte_range){ MIN(old.first, range.first), MAX(old.end, range.end) };
		set->ranges[i] = set->ranges[--set->count];
	}
	append(set, range);
}

void byte_set_remove(struct byte_set *set, struct byte_range range)
{
	for (size_t i = set->count; i--;) {
		struct byte_range old = set->ranges[i];

		if (old.first >= range.end || old.end <= range.first)
			continue;
		set->ranges[i] = set->ranges[--set->count];
		append(set, (struct byte_range){ old.first, range.first });
		append(set, (struct byte_range){ range.end, old.end });
	}
}

bool byte_set_has(const struct byte_set *set, uint64_t byte)
{
	for (size_t i = 0; i < set->count; i++)
		if (set->ranges[i].first <= byte && byte < set->ranges[i].end)
			return true;
	return false;
}

void byte_set_clear(struct byte_set *set)
{
	free(set->ranges);
	*set = (struct byte_set){ 0 };
}
