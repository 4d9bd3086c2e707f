/* The block cache: deduplication, its size limit, admission, pins, and races with resizing. */
#include "tests/unit/cache_reader.h"

static void a_shared_block_is_held_once(void **state)
{
	struct cache *cache = new_cache(MIB);

	(void)state;
	assert_false(read_block(cache, 7, 0));
	assert_true(read_block(cache, 7, 1));
	assert_true(read_block(cache, 7, 2));
	assert_true(read_block(cache, 7, 2));
	assert_int_equal(cache_usage(cache).blocks, 1);
	assert_int_equal(cache_usage(cache).saved_bytes, 2 * BLOCK_BYTES);
	cache_drop(cache);
	assert_int_equal(cache_usage(cache).saved_bytes, 0);
	assert_false(read_block(cache, 7, 0));
	cache_destroy(cache);
}

static void the_size_bounds_everything(void **state)
{
	static const uint64_t sizes[] = { 0, 16 * KIB, 100 * KIB, MIB + 1, 7 * MIB };

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		struct cache *cache = new_cache(sizes[i]);

		read_blocks(cache, 0, 2000);
		assert_in_range(cache_usage(cache).bytes, sizes[i] / 2, sizes[i]);
		cache_destroy(cache);
	}
}

static void overhead_is_at_most_96_bytes_a_block_full_or_not(void **state)
{
	static const uint64_t sizes[] = { 32 * MIB, GIB };

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		struct cache *cache = new_cache(sizes[i]);
		struct cache_usage usage;

		/* An extent holds 63 blocks, so this fills whole extents. */
		read_blocks(cache, 0, (uint64_t)63 * 200);
		usage = cache_usage(cache);
		assert_in_range(usage.bytes, usage.blocks * BLOCK_BYTES,
				usage.blocks * (BLOCK_BYTES + 96));
		cache_destroy(cache);
	}
}

/* The loop is larger than the cache, so plain LRU would get no hit. */
static void a_loop_keeps_a_stable_part(void **state)
{
	struct cache *cache = new_cache(4 * MIB);
	uint64_t hits = 0;

	(void)state;
	for (int pass = 0; pass < 20; pass++)
		hits = read_blocks(cache, 0, 2500);
	assert_in_range(hits, cache_usage(cache).blocks * 8 / 10, cache_usage(cache).blocks);
	cache_destroy(cache);
}

static void one_pass_flushes_nothing_but_a_new_hot_set_gets_in(void **state)
{
	struct cache *cache = new_cache(4 * MIB);

	(void)state;
	for (int pass = 0; pass < 3; pass++)
		read_blocks(cache, 0, 900);
	read_blocks(cache, 10000, 5000);
	assert_in_range(read_blocks(cache, 0, 900), 890, 900);
	for (int pass = 0; pass < 12; pass++)
		read_blocks(cache, 20000, 500);
	assert_int_equal(read_blocks(cache, 20000, 500), 500);
	cache_destroy(cache);
}

static void written_blocks_give_way_to_read_ones(void **state)
{
	struct cache *cache = new_cache(4 * MIB);

	(void)state;
	read_blocks(cache, 0, 200);
	for (uint64_t number = 1000; number < 4000; number++) {
		struct test_block block = test_block(number);

		cache_offer(cache, &block.content.digest, block.words, (struct cache_user){ 0 },
			    ARRIVAL_SPARE);
	}
	read_blocks(cache, 200, 200);
	assert_int_equal(read_blocks(cache, 0, 400), 400);
	cache_destroy(cache);
}

static void a_pin_outlasts_drop_and_resize(void **state)
{
	struct cache *cache = new_cache(MIB);
	struct test_block block = test_block(1);
	struct cache_pin pin;

	(void)state;
	read_block(cache, 1, 0);
	assert_true(cache_read(cache, &block.content.digest, (struct cache_user){ 0 }, &pin));
	cache_drop(cache);
	read_blocks(cache, 2, 1000);
	cache_resize(cache, 0);
	assert_memory_equal(pin.bytes, block.words, BLOCK_BYTES);
	cache_unpin(cache, &pin);
	assert_int_equal(cache_usage(cache).bytes, 0);
	cache_destroy(cache);
}

static void *read_at_random(void *cache)
{
	unsigned int seed = gettid();
	uintptr_t hits = 0;

	for (int i = 0; i < 10000; i++)
		hits += read_block(cache, rand_r(&seed) % (1 + rand_r(&seed) % 500), seed);
	return hits ? cache : NULL;
}

static void readers_race_with_eviction_and_resizing(void **state)
{
	struct cache *cache = new_cache(512 * KIB);
	pthread_t readers[4];

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(readers); i++)
		assert_int_equal(thread_start(&readers[i], "reader", read_at_random, cache), 0);
	for (uint64_t i = 0; i < 100; i++) {
		cache_resize(cache, (1 + i % 7) * 100 * KIB);
		sleep_for(MILLISECOND);
	}
	for (size_t i = 0; i < ARRAY_SIZE(readers); i++) {
		void *had_hits;

		pthread_join(readers[i], &had_hits);
		assert_non_null(had_hits);
	}
	assert_in_range(cache_usage(cache).bytes, 0, cache_usage(cache).size);
	cache_destroy(cache);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_shared_block_is_held_once),
		cmocka_unit_test(the_size_bounds_everything),
		cmocka_unit_test(overhead_is_at_most_96_bytes_a_block_full_or_not),
		cmocka_unit_test(a_loop_keeps_a_stable_part),
		cmocka_unit_test(one_pass_flushes_nothing_but_a_new_hot_set_gets_in),
		cmocka_unit_test(written_blocks_give_way_to_read_ones),
		cmocka_unit_test(a_pin_outlasts_drop_and_resize),
		cmocka_unit_test(readers_race_with_eviction_and_resizing),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
