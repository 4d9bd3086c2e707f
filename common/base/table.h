/* A growing hash table of links embedded in their owners. The caller locks it. */
#pragma once

#include "common/base/util.h"

struct table_link {
	struct table_link *next;
	uint64_t key;
};

/* All zeros is an empty table. */
struct table {
	struct table_link **buckets;
	size_t bucket_count, count;
};

void table_insert(struct table *table, struct table_link *link, uint64_t key);
void table_remove(struct table *table, struct table_link *link);

/* Keys may repeat: table_find() gives the first link with a key, table_find_next() the rest. */
struct table_link *table_find(const struct table *table, uint64_t key);
struct table_link *table_find_next(const struct table_link *link);

/* Every link in no order, starting from NULL. Take the next one before removing the current. */
struct table_link *table_next(const struct table *table, const struct table_link *link);

/* Frees the buckets, not the links. */
void table_clear(struct table *table);
