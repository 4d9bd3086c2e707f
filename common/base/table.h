/*
 * An intrusive hash table with 64-bit keys: each entry embeds a struct table_link. The table grows
 * as needed and never shrinks. The caller does any locking.
 */
#pragma once

#include "common/base/util.h"

struct table_link {
	struct table_link *next;
	uint64_t key;
};

/* A zeroed structure is an empty table. */
struct table {
	struct table_link **buckets;
	size_t bucket_count, count;
};

void table_insert(struct table *table, struct table_link *link, uint64_t key);

/* `link` must be in the table. */
void table_remove(struct table *table, struct table_link *link);

/* Keys may repeat: table_find() gives the first link with a key, table_find_next() the rest. */
struct table_link *table_find(const struct table *table, uint64_t key);
struct table_link *table_find_next(const struct table_link *link);

/*
 * Iterates over all links in no particular order: pass NULL for the first, and stop at NULL. To
 * remove a link on the way, get the next one first.
 */
struct table_link *table_next(const struct table *table, const struct table_link *link);

/* Frees the buckets, not the links. */
void table_clear(struct table *table);
