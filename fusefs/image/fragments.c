/* The table of fragments, direct-mapped by map ID and block number. See fragments.h. */
#include "image/fragments.h"

#define SLOTS 256

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

/*
 * These are written under the lock. Invalidating an image's digests changes its map ID, which makes
 * its fragments unreachable.
 */
static struct key {
	_Atomic map_id id;
	block_no block;
} keys[SLOTS];
static struct fragment fragments[SLOTS];

static size_t slot_of(map_id id, block_no block)
{
	return (id + block) % SLOTS;
}

void fragment_put(map_id id, block_no block, const struct fragment *fragment)
{
	size_t slot = slot_of(id, block);
	WITH_LOCK(&lock);

	keys[slot].id = id;
	keys[slot].block = block;
	fragments[slot] = *fragment;
}

void fragment_get(map_id id, block_no block, struct fragment *fragment)
{
	size_t slot = slot_of(id, block);
	WITH_LOCK(&lock);

	if (keys[slot].id == id && keys[slot].block == block)
		*fragment = fragments[slot];
	else
		fragment->sectors = 0;
}

void fragments_forget(map_id id, struct block_range range)
{
	for (block_no block = range.first; block < MIN(range.end, range.first + SLOTS); block++) {
		struct key *key = &keys[slot_of(id, block)];

		/* Most images have no fragments, so check before taking the shared lock. */
		if (key->id != id)
			continue;
		WITH_LOCK(&lock);

		if (key->id == id && key->block >= range.first && key->block < range.end)
			key->id = 0;
	}
}
