/* The holders table: shards of open-addressed entries, each with its own lock. See holders.h. */
#include "guest/holders.h"

#define NUMBER_BITS 10
#define TAG_BITS (32 - NUMBER_BITS)
#define MIN_CAPACITY 16

/* Tables are probed linearly, and kept between a half and four fifths full. */
static uint32_t capacity_for(uint32_t count)
{
	return count ? MAX(MIN_CAPACITY, count + count / 2 + 1) : 0;
}

static struct holder_shard *locate(struct holders *holders, block_key key, uint32_t *tag)
{
	uint64_t hash = key_hash(key, holders->seed);

	*tag = hash >> (64 - TAG_BITS);
	return &holders->shards[hash % HOLDER_SHARDS];
}

/* Returns where probing starts. It depends on the tag alone, so a resize needs no keys. */
static uint32_t home_of(const struct holder_shard *shard, uint32_t tag)
{
	return (uint64_t)tag * shard->capacity >> TAG_BITS;
}

static uint32_t after(const struct holder_shard *shard, uint32_t position)
{
	return position + 1 < shard->capacity ? position + 1 : 0;
}

static uint32_t distance(const struct holder_shard *shard, uint32_t from, uint32_t to)
{
	return to >= from ? to - from : to + shard->capacity - from;
}

static void insert_locked(struct holder_shard *shard, uint32_t entry)
{
	uint32_t position = home_of(shard, entry >> NUMBER_BITS);

	while (shard->entries[position])
		position = after(shard, position);
	shard->entries[position] = entry;
}

static bool resize_locked(struct holders *holders, struct holder_shard *shard, uint32_t capacity)
{
	uint32_t old_capacity = shard->capacity;
	AUTO_FREE uint32_t *old = NULL;

	ASSERT_LOCKED(&shard->lock);
	if (capacity > old_capacity &&
	    !cache_charge(holders->cache, (capacity - old_capacity) * sizeof(*old)))
		return false;
	if (capacity < old_capacity)
		cache_refund(holders->cache, (old_capacity - capacity) * sizeof(*old));
	old = shard->entries;
	shard->entries = capacity ? must_alloc(capacity * sizeof(*old)) : NULL;
	shard->capacity = capacity;
	for (uint32_t i = 0; capacity && i < old_capacity; i++)
		if (old[i])
			insert_locked(shard, old[i]);
	return true;
}

bool holders_add(struct holders *holders, block_key key, unsigned int number)
{
	uint32_t tag;
	struct holder_shard *shard = locate(holders, key, &tag);
	WITH_LOCK(&shard->lock);

	ASSERT(number >= 1 && number <= MAX_HOLDER);
	if (shard->count >= shard->capacity / 5 * 4 &&
	    !resize_locked(holders, shard, capacity_for(shard->count + 1)))
		return false;
	insert_locked(shard, tag << NUMBER_BITS | number);
	shard->count++;
	return true;
}

void holders_remove(struct holders *holders, block_key key, unsigned int number)
{
	uint32_t tag;
	struct holder_shard *shard = locate(holders, key, &tag);
	WITH_LOCK(&shard->lock);
	uint32_t gap = home_of(shard, tag);

	while (shard->entries[gap] != (tag << NUMBER_BITS | number))
		gap = after(shard, gap);
	/* Later entries shift back into the gap, unless that would put them before their home. */
	for (uint32_t at = after(shard, gap); shard->entries[at]; at = after(shard, at)) {
		uint32_t home = home_of(shard, shard->entries[at] >> NUMBER_BITS);

		if (distance(shard, home, at) >= distance(shard, gap, at)) {
			shard->entries[gap] = shard->entries[at];
			gap = at;
		}
	}
	shard->entries[gap] = 0;
	if (--shard->count < shard->capacity / 2 && capacity_for(shard->count) < shard->capacity)
		resize_locked(holders, shard, capacity_for(shard->count));
}

void holders_find(struct holders *holders, block_key key, struct holder_set *found)
{
	uint32_t tag;
	struct holder_shard *shard = locate(holders, key, &tag);

	if (!shard->count)
		return;
	WITH_LOCK(&shard->lock);

	for (uint32_t at = home_of(shard, tag); shard->count && shard->entries[at];
	     at = after(shard, at)) {
		uint32_t number = shard->entries[at] & MAX_HOLDER;

		if (shard->entries[at] >> NUMBER_BITS == tag)
			found->words[number / 64] |= (uint64_t)1 << number % 64;
	}
}
