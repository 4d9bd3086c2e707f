/* The memory of the shards' hash tables: a memfd, so that peerd can find blocks too. */
#pragma once

#include "common/block/cache_layout.h"

struct tables {
	int fd;
	struct tables_header *header; /* and the rest of the file */
};

int tables_create(struct tables *tables, uint32_t shard_count, uint64_t max_blocks, uint64_t seed);
void tables_destroy(struct tables *tables, bool keep_memory);

/* Returns the most buckets that one shard can have. */
size_t tables_max_buckets(const struct tables *tables);

/* Replaces a shard's buckets with `count` empty ones. Nothing else may be using that shard. */
slot_id *tables_renew(struct tables *tables, size_t shard, size_t count);
