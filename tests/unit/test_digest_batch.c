/* digest_batch() must give each block its SHA-256 digest, with or without SIMD lanes. */
#include "peer/digest_batch.h"
#include "tests/unit/unit.h"

#define MAX_COUNT 70

/* The blocks are misaligned on purpose, since a frame can have them at any address. */
static uint8_t memory[1 + MAX_COUNT * BLOCK_BYTES], *const blocks = memory + 1;
static struct digest expected[MAX_COUNT];

static int make_blocks(void **state)
{
	(void)state;
	for (size_t i = 0; i < MAX_COUNT; i++) {
		struct test_block block = noisy_block(i + 1, BLOCK_BYTES);

		memcpy(blocks + i * BLOCK_BYTES, block.words, BLOCK_BYTES);
		expected[i] = block.content.digest;
	}
	return 0;
}

/* Hashes the last `count` blocks of the array, so that the sanitizers see a read beyond them. */
static bool hashes_correctly(size_t count)
{
	const struct digest untouched = { { 0 } };
	struct digest digests[MAX_COUNT + 1] = { 0 };

	digest_batch(blocks + (MAX_COUNT - count) * BLOCK_BYTES, count, digests);
	return !memcmp(digests, expected + MAX_COUNT - count, count * sizeof(*digests)) &&
	       digest_equal(&digests[count], &untouched);
}

static void any_number_of_blocks_gets_their_digests(void **state)
{
	(void)state;
	for (size_t count = 0; count <= MAX_COUNT; count++)
		assert_true(hashes_correctly(count));
}

static void lanes_are_used_where_there_are_any(void **state)
{
	struct digest digests[MAX_COUNT];
	size_t lanes = 0;

	(void)state;
#ifdef HAVE_IPSEC_MB
	lanes = __builtin_cpu_supports("avx512bw") ? 16 : 0;
#endif
	assert_int_equal(digest_batch(blocks, 64, digests), 4 * lanes);
	assert_int_equal(digest_batch(blocks, 17, digests), lanes);
	assert_int_equal(digest_batch(blocks, 1, digests), 0);
}

static void *hash_repeatedly(void *wrong)
{
	for (size_t round = 0; round < 500; round++)
		*(atomic_uint *)wrong += !hashes_correctly(round % MAX_COUNT);
	return NULL;
}

static void many_threads_hash_at_once(void **state)
{
	pthread_t threads[12];
	atomic_uint wrong = 0;

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
		assert_int_equal(thread_start(&threads[i], "hasher", hash_repeatedly, &wrong), 0);
	for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
		pthread_join(threads[i], NULL);
	assert_int_equal(wrong, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(any_number_of_blocks_gets_their_digests),
		cmocka_unit_test(lanes_are_used_where_there_are_any),
		cmocka_unit_test(many_threads_hash_at_once),
	};

	return cmocka_run_group_tests(tests, make_blocks, NULL);
}
