/*
 * A set of byte ranges of a file, such as those that one owner has locked. It is not thread-safe.
 */
#pragma once

#include "common/base/util.h"

/* The bytes from `first` up to, but not including, `end`. */
struct byte_range {
	uint64_t first, end;
};

/* All zeros is empty. The ranges are in no order, and neither overlap nor touch. */
struct byte_set {
	struct byte_range *ranges;
	size_t count;
};

void byte_set_add(struct byte_set *set, struct byte_range range);
void byte_set_remove(struct byte_set *set, struct byte_range range);
bool byte_set_has(const struct byte_set *set, uint64_t byte);
void byte_set_clear(struct byte_set *set);
