/* The disk tier's admission and eviction, on real files. */
#include "common/stats/counters.h"
#include "tests/unit/cache_reader.h"
#include "tier/tier.h"

/* Eight segments of 1024 random blocks. */
#define SIZE (33 * MIB)
#define CAPACITY ((uint64_t)8192)

struct fixture {
	struct cache *cache;
	struct tier *tier;
};

static struct fixture open_tier(const char *directory)
{
	struct fixture fixture = { .cache = new_cache(MIB) };

	assert_int_equal(tier_open((struct tier_options){ directory, "/nowhere", SIZE, 0 },
				   fixture.cache, &fixture.tier),
			 0);
	assert_true(tier_sync(fixture.tier));
	if (tier_usage(fixture.tier).state == TIER_UNUSABLE)
		skip();
	return fixture;
}

static void close_tier(struct fixture fixture)
{
	assert_null(tier_usage(fixture.tier).trouble);
	tier_close(fixture.tier, false);
	cache_destroy(fixture.cache);
}

/* Reads as the mount does, but without moving the bytes of a hit. Returns the hits. */
static uint64_t use_blocks(struct tier *tier, uint64_t first, uint64_t count, uint64_t step,
			   enum tier_use use)
{
	uint64_t hits = 0;

	for (uint64_t i = 0; i < count; i++) {
		struct test_block block = noisy_block(first + i * step, BLOCK_BYTES);

		hits += tier_has(tier, &block.content.digest);
		while (!tier_await_room(tier))
			;
		tier_offer(tier, &block.content.digest, block.words, use);
	}
	assert_true(tier_sync(tier));
	return hits;
}

static void assert_serves(struct tier *tier, uint64_t first, uint64_t count, uint64_t step)
{
	for (uint64_t i = 0; i < count; i++) {
		struct test_block block = noisy_block(first + i * step, BLOCK_BYTES);
		uint8_t bytes[BLOCK_BYTES];
		struct wanted_block wanted = { .digest = &block.content.digest,
					       .destination = bytes };

		assert_null(tier_fetch(tier, &wanted, 1));
		assert_true(wanted.found);
		assert_memory_equal(bytes, block.words, BLOCK_BYTES);
	}
}

static void a_loop_keeps_a_stable_part_and_writes_nothing(void **state)
{
	struct fixture fixture = open_tier(*state);
	uint64_t written;

	use_blocks(fixture.tier, 0, CAPACITY, 1, TIER_READ);
	written = counter_value(COUNTER_DISK_WRITTEN_BYTES);
	use_blocks(fixture.tier, CAPACITY, CAPACITY / 4, 1, TIER_READ);
	for (int pass = 0; pass < 3; pass++)
		assert_in_range(use_blocks(fixture.tier, 0, CAPACITY * 5 / 4, 1, TIER_READ),
				CAPACITY - 2, CAPACITY + 2);
	assert_int_equal(counter_value(COUNTER_DISK_WRITTEN_BYTES), written);
	close_tier(fixture);
}

/* Every fifth block is in use, so no segment can go as a whole. */
static void eviction_keeps_the_used_blocks_within_bounded_writes(void **state)
{
	struct fixture fixture = open_tier(*state);
	uint64_t written, admitted;

	use_blocks(fixture.tier, 0, CAPACITY, 1, TIER_READ);
	use_blocks(fixture.tier, 0, CAPACITY / 5, 5, TIER_READ);
	use_blocks(fixture.tier, 0, CAPACITY / 5, 5, TIER_READ);
	written = counter_value(COUNTER_DISK_WRITTEN_BYTES);
	admitted = counter_value(COUNTER_DISK_ADMITTED);
	use_blocks(fixture.tier, CAPACITY, CAPACITY, 1, TIER_WARM);
	admitted = counter_value(COUNTER_DISK_ADMITTED) - admitted;
	assert_in_range(admitted, CAPACITY - 2, CAPACITY);
	assert_in_range(counter_value(COUNTER_DISK_WRITTEN_BYTES) - written,
			admitted * BLOCK_BYTES * 9 / 8, admitted * BLOCK_BYTES * 3 / 2);
	assert_serves(fixture.tier, 0, CAPACITY / 5, 5);
	close_tier(fixture);

	fixture = open_tier(*state);
	assert_serves(fixture.tier, 0, CAPACITY / 5, 5);
	close_tier(fixture);
}

static void a_repeated_backup_gets_nothing_in(void **state)
{
	struct fixture fixture = open_tier(*state);

	use_blocks(fixture.tier, 0, CAPACITY, 1, TIER_READ);
	for (int night = 0; night < 4; night++)
		assert_in_range(use_blocks(fixture.tier, CAPACITY, 1024, 1, TIER_BACKUP), 0, 1);
	for (int pass = 0; pass < 4; pass++)
		use_blocks(fixture.tier, CAPACITY, 512, 1, TIER_READ);
	assert_in_range(use_blocks(fixture.tier, CAPACITY, 512, 1, TIER_READ), 505, 512);
	close_tier(fixture);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		scratch_test(a_loop_keeps_a_stable_part_and_writes_nothing),
		scratch_test(eviction_keeps_the_used_blocks_within_bounded_writes),
		scratch_test(a_repeated_backup_gets_nothing_in),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
