/* Drives a cache as the read path does. */
#pragma once

#include "cache/quotas.h"
#include "tests/unit/unit.h"

static inline struct cache *new_cache(uint64_t size)
{
	struct cache *cache = NULL;

	assert_int_equal(cache_create(size, GIB, &cache), 0);
	return cache;
}

/* Returns whether the read was a hit. Wrong bytes end the program, so any thread may call this. */
static inline bool read_as(struct cache *cache, const struct test_block *block,
			   struct cache_user user)
{
	uint8_t room[BLOCK_BYTES];
	struct cache_pin pin;
	bool hit = cache_read(cache, &block->content.digest, user, &pin);

	if (hit) {
		const void *bytes = cache_open_pin(&pin, room);

		if (!bytes || memcmp(bytes, block->words, BLOCK_BYTES) != 0)
			abort();
		cache_unpin(cache, &pin);
	} else {
		cache_offer(cache, &block->content.digest, block->words, user, ARRIVAL_READ);
	}
	quotas_note_reads(cache_quotas(cache), user.owner,
			  &(block_key){ digest_key(&block->content.digest) }, 1, !hit);
	return hit;
}

static inline bool read_block(struct cache *cache, uint64_t number, unsigned int image)
{
	struct test_block block = test_block(number);

	return read_as(cache, &block, (struct cache_user){ .image = image });
}

static inline uint64_t read_blocks(struct cache *cache, uint64_t first, uint64_t count)
{
	uint64_t hits = 0;

	for (uint64_t number = first; number < first + count; number++)
		hits += read_block(cache, number, 0);
	return hits;
}
