/* Compression in the cache: which blocks are compressed and when, and fragmentation. */
#include "tests/unit/cache_reader.h"

#define SIZE (8 * MIB)
#define PLAIN_BLOCKS (SIZE / BLOCK_BYTES)

static struct cache *new_compressing_cache(void)
{
	struct cache *cache = new_cache(SIZE);

	cache_use_compression(cache, true);
	return cache;
}

/* Also does the maintenance thread's work, so that the result does not depend on timing. */
static uint64_t read_noisy(struct cache *cache, uint64_t first, uint64_t count, size_t noise)
{
	uint64_t hits = 0;

	for (uint64_t number = first; number < first + count; number++) {
		struct test_block block = noisy_block(number, noise ?: 200 + number * 977 % 3200);

		hits += read_as(cache, &block, (struct cache_user){ 0 });
		while (cache_tend(cache))
			;
	}
	assert_in_range(cache_usage(cache).bytes, 0, cache_usage(cache).size);
	return hits;
}

static void nothing_is_compressed_while_there_is_room(void **state)
{
	struct cache *cache = new_compressing_cache();

	(void)state;
	read_noisy(cache, 0, PLAIN_BLOCKS * 2 / 3, 1000);
	assert_int_equal(cache_usage(cache).compressed_blocks, 0);
	read_noisy(cache, 0, PLAIN_BLOCKS * 2, 1000);
	assert_int_equal(read_noisy(cache, 0, PLAIN_BLOCKS * 2, 1000), PLAIN_BLOCKS * 2);
	cache_destroy(cache);
}

static void incompressible_blocks_stay_and_cost_no_room(void **state)
{
	struct cache *cache = new_compressing_cache();

	(void)state;
	read_noisy(cache, 0, PLAIN_BLOCKS * 2, 3700);
	assert_int_equal(cache_usage(cache).compressed_blocks, 0);
	assert_in_range(cache_usage(cache).blocks, PLAIN_BLOCKS * 97 / 100, PLAIN_BLOCKS);
	cache_destroy(cache);
}

static uint32_t stored_length(struct cache *cache, uint64_t number, size_t noise)
{
	struct test_block block = noisy_block(number, noise);
	struct cache_pin pin;

	assert_true(cache_read(cache, &block.content.digest, (struct cache_user){ 0 }, &pin));
	cache_unpin(cache, &pin);
	return pin.length;
}

static void hot_blocks_stay_as_they_are(void **state)
{
	struct cache *cache = new_compressing_cache();

	(void)state;
	for (int pass = 0; pass < 4; pass++)
		read_noisy(cache, 0, 12, 1500);
	read_noisy(cache, 100, 3 * PLAIN_BLOCKS, 1500);
	for (uint64_t hot = 0; hot < 12; hot++)
		assert_int_equal(stored_length(cache, hot, 1500), BLOCK_BYTES);
	assert_in_range(stored_length(cache, 100, 1500), 1400, 1600);
	cache_destroy(cache);
}

/* Each phase keeps every fifth block of the previous one hot, so that its extents stay in use. */
static void shifting_sizes_do_not_fragment_it(void **state)
{
	static const size_t noises[] = { 700, 3000, 0, BLOCK_BYTES, 1700, 700 };
	struct cache *cache = new_compressing_cache();

	(void)state;
	cache_use_recency(cache, true);
	for (uint64_t phase = 1; phase <= ARRAY_SIZE(noises); phase++) {
		uint64_t first = phase << 20;
		struct cache_usage usage;

		for (uint64_t round = 0; round < 8; round++) {
			for (uint64_t kept = 0; phase > 1 && kept < 1000; kept += 5)
				read_noisy(cache, first - (1 << 20) + 9000 + kept, 1,
					   noises[phase - 2]);
			read_noisy(cache, first + round * 1250, 1250, noises[phase - 1]);
		}
		usage = cache_usage(cache);
		assert_in_range(usage.slot_bytes + usage.blocks * CACHE_BLOCK_OVERHEAD,
				SIZE * 3 / 4, SIZE);
	}
	cache_destroy(cache);
}

static void *read_at_random(void *cache)
{
	unsigned int seed = gettid();

	for (int i = 0; i < 8000; i++) {
		uint64_t number = rand_r(&seed) % (1 + rand_r(&seed) % 8000);
		struct test_block block = noisy_block(number, 16 + number * 977 % 4000);

		read_as(cache, &block, (struct cache_user){ .image = number % 3 });
	}
	return NULL;
}

static void readers_race_with_maintenance_and_shrinking(void **state)
{
	struct cache *cache = new_compressing_cache();
	pthread_t readers[3];

	(void)state;
	cache_resize(cache, 10 * MIB);
	read_noisy(cache, 1 << 20, 3 * PLAIN_BLOCKS, 0);
	assert_int_not_equal(cache_usage(cache).compressed_blocks, 0);
	assert_int_equal(cache_start_maintenance(cache), 0);
	for (size_t i = 0; i < ARRAY_SIZE(readers); i++)
		assert_int_equal(thread_start(&readers[i], "reader", read_at_random, cache), 0);
	for (uint64_t i = 0; i < 60; i++) {
		cache_set_ceiling(cache, (i % 7 ? 8 + i % 3 : 5) * MIB, i % 3 == 0);
		cache_limit_image(cache, 1, MIB);
		sleep_for(3 * MILLISECOND);
	}
	for (size_t i = 0; i < ARRAY_SIZE(readers); i++)
		pthread_join(readers[i], NULL);
	cache_drop(cache);
	assert_int_equal(cache_usage(cache).slot_bytes, 0);
	for (uint16_t image = 0; image < 3; image++)
		assert_int_equal(quotas_image_bytes(cache_quotas(cache), image), 0);
	cache_destroy(cache);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(nothing_is_compressed_while_there_is_room),
		cmocka_unit_test(incompressible_blocks_stay_and_cost_no_room),
		cmocka_unit_test(hot_blocks_stay_as_they_are),
		cmocka_unit_test(shifting_sizes_do_not_fragment_it),
		cmocka_unit_test(readers_race_with_maintenance_and_shrinking),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
