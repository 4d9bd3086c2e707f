/*
 * Different blocks must stay apart when their hashes collide. This is linked with --wrap, so that
 * every XXH3 value in the tables is the same.
 */
#include "image/pending_fetch.h"
#include "tests/unit/cache_reader.h"

static size_t forced;

uint64_t forced_hash(const void *bytes, size_t length,
		     uint64_t seed) __asm__("__wrap_XXH3_64bits_withSeed");

uint64_t forced_hash(const void *bytes, size_t length, uint64_t seed)
{
	(void)bytes, (void)length, (void)seed;
	forced++;
	return 42;
}

static void blocks_with_one_hash_stay_apart(void **state)
{
	struct cache *cache = new_cache(MIB);

	(void)state;
	assert_int_equal(read_blocks(cache, 0, 100), 0);
	assert_int_equal(read_blocks(cache, 0, 100), 100);
	assert_int_equal(cache_usage(cache).blocks, 100);
	assert_true(forced >= 200);
	cache_destroy(cache);
}

static void fetches_with_one_hash_stay_apart(void **state)
{
	struct test_block one = test_block(1), other = test_block(2);
	struct pending_fetch fetches[3];
	uint8_t received[BLOCK_BYTES];

	(void)state;
	assert_true(pending_fetch_begin(&fetches[0], &one.content.digest, NULL));
	assert_true(pending_fetch_begin(&fetches[1], &other.content.digest, NULL));
	assert_false(pending_fetch_begin(&fetches[2], &one.content.digest, received));
	pending_fetch_end(&fetches[0], one.words);
	pending_fetch_end(&fetches[1], other.words);
	assert_true(pending_fetch_wait(&fetches[2], 0));
	assert_memory_equal(received, one.words, BLOCK_BYTES);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(blocks_with_one_hash_stay_apart),
		cmocka_unit_test(fetches_with_one_hash_stay_apart),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
