/* A set of a file's bytes, such as those that one owner has locked. The caller locks it. */
#pragma once

#include "common/base/util.h"

/* Bytes first to end - 1. */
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
