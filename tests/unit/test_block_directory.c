/* peerd's block directory, and the summary that peers get from it. */
#include "peerd/block_directory.h"
#include "tests/unit/unit.h"

#define KEYS 5000
#define HOLDERS 3

static block_key key_of(uint64_t number)
{
	return key_hash(number, 1);
}

/* The salt is fixed, so that a failure can be repeated. */
static struct block_directory new_block_directory(void)
{
	struct block_directory directory;

	block_directory_init(&directory);
	directory.table.summary.salt = 7;
	return directory;
}

static size_t hits(const struct bloom *bloom, uint64_t first, size_t count)
{
	size_t found = 0;

	for (uint64_t number = first; number < first + count; number++)
		found += bloom_test(bloom, key_of(number));
	return found;
}

static void finish_rebuild(struct block_directory *directory)
{
	while (block_directory_rebuild_some(directory))
		;
}

/* Updates a copy as a peer would: all of it after a rebuild, and otherwise the changed words. */
static void update_copy(struct block_directory *directory, struct bloom *copy)
{
	size_t bytes = directory->table.summary.word_count * sizeof(uint64_t);
	struct summary_change changes[7];

	if (directory->reshaped) {
		free(copy->words);
		*copy = directory->table.summary;
		copy->words = memcpy(must_alloc(bytes), directory->table.summary.words, bytes);
		directory->reshaped = false;
	}
	for (size_t count;
	     (count = block_directory_take_changes(directory, changes, ARRAY_SIZE(changes)));)
		while (count--)
			copy->words[changes[count].index] = changes[count].word;
}

static void assert_matches(const struct block_directory *directory, const struct bloom *copy,
			   unsigned (*copies)[HOLDERS])
{
	AUTO_FREE uint64_t *words = must_alloc(copy->word_count * sizeof(uint64_t));
	size_t total = 0;

	for (size_t number = 0; number < KEYS; number++) {
		uint64_t hash = bloom_hash(copy, key_of(number));
		holder_id holders[MAX_HOLDERS];
		size_t count = block_directory_holders(directory, key_of(number), holders),
		       expected = 0;

		for (size_t holder = 0; holder < HOLDERS; holder++)
			expected += copies[number][holder] > 0;
		assert_int_equal(count, expected);
		for (size_t i = 0; i < count; i++)
			assert_true(copies[number][holders[i]]);
		if (count)
			words[bloom_word(copy, hash)] |= bloom_bits(hash);
		total += count;
	}
	assert_int_equal(directory->count, total);
	/* During a rebuild the summary may have more than the blocks, but never less. */
	for (size_t i = 0; i < copy->word_count; i++)
		assert_int_equal(copy->words[i] & (directory->next.slots ? words[i] : UINT64_MAX),
				 words[i]);
}

static void random_changes_match_a_model(void **state)
{
	static unsigned copies[KEYS][HOLDERS];
	struct block_directory directory = new_block_directory();
	struct bloom copy = { 0 };

	(void)state;
	for (uint64_t step = 1; step <= 240000; step++) {
		uint64_t random = key_hash(step, 2);
		size_t number = random % KEYS;
		holder_id holder = (random >> 32) % HOLDERS;
		bool shrinking = step % 80000 >= 20000;

		if ((random >> 48) % 16 < (shrinking ? 1 : 14)) {
			assert_true(block_directory_add(&directory, key_of(number), holder,
							UINT64_MAX));
			copies[number][holder]++;
		} else {
			block_directory_remove(&directory, key_of(number), holder);
			copies[number][holder] -= copies[number][holder] > 0;
		}
		if (step % 50000 == 0) {
			block_directory_remove_holder(&directory, holder);
			for (size_t i = 0; i < KEYS; i++)
				copies[i][holder] = 0;
		}
		if (step % 4000 == 2000)
			finish_rebuild(&directory);
		if (step % 2000 == 0 || (directory.next.slots && step % 100 == 0)) {
			update_copy(&directory, &copy);
			assert_matches(&directory, &copy, copies);
		}
	}
	free(copy.words);
	block_directory_free(&directory);
}

static void size_and_false_hits_follow_the_content(void **state)
{
	const size_t max = 100000, probes = 50000;
	struct block_directory directory = new_block_directory();

	(void)state;
	for (size_t count = 1; count <= max; count++) {
		block_directory_add(&directory, key_of(count), 1, UINT64_MAX);
		/* The summary is at its fullest just before it grows. */
		if (!directory.next.slots &&
		    directory.count == directory.table.summary.word_count * BLOOM_MAX_PER_WORD) {
			assert_int_equal(hits(&directory.table.summary, 1, count), count);
			assert_in_range(hits(&directory.table.summary, max + 1, probes), 1,
					probes / 100);
		}
	}
	for (size_t count = max; count > 1000; count--) {
		assert_in_range(block_directory_bytes(&directory), 14 * count, 38 * count);
		block_directory_remove(&directory, key_of(count), 1);
		block_directory_rebuild_some(&directory);
	}
	assert_in_range(hits(&directory.table.summary, 1001, probes), 0, probes / 100);
	block_directory_free(&directory);
}

static void it_grows_only_into_the_room_given(void **state)
{
	const uint64_t limit = 64 * KIB;
	struct block_directory directory = new_block_directory();
	size_t count = 0;

	(void)state;
	while (count < limit && block_directory_add(&directory, key_of(count), 1,
						    limit - block_directory_bytes(&directory)))
		count++;
	assert_in_range(block_directory_bytes(&directory), limit / 2, limit);
	assert_int_equal(hits(&directory.table.summary, 0, count), count);
	assert_true(block_directory_add(&directory, key_of(0), 1, 0));
	block_directory_remove(&directory, key_of(1), 1);
	assert_true(block_directory_add(&directory, key_of(count), 1, 0));
	block_directory_free(&directory);
}

static size_t words_left(const struct block_directory *directory)
{
	return directory->next.slots ? directory->table.summary.word_count - directory->copied_words
				     : 0;
}

/* Only additions drive the rebuilds here, and holders leave in the middle of them. */
static void no_change_does_much_of_a_rebuild(void **state)
{
	const size_t max = 60000;
	struct block_directory directory = new_block_directory();
	holder_id holders[MAX_HOLDERS];
	size_t rebuilding = 0;

	(void)state;
	for (size_t round = 0; round < 4; round++) {
		for (size_t i = 0; i < max; i++) {
			size_t left = words_left(&directory);

			directory.reshaped = false;
			assert_true(block_directory_add(&directory, key_of(i), i % 2, UINT64_MAX));
			if (left)
				assert_in_range(
					left - (directory.reshaped ? 0 : words_left(&directory)), 1,
					17);
			else
				assert_false(directory.reshaped);
			rebuilding += left > 0;
			if (round == 3 && i % 50 == 1)
				block_directory_remove_holder(&directory, 1);
		}
		for (size_t i = 0; i < max; i += 2)
			assert_int_equal(block_directory_holders(&directory, key_of(i), holders),
					 1);
		directory.reshaped = false;
		block_directory_remove_holder(&directory, 0);
		block_directory_remove_holder(&directory, 1);
		assert_false(directory.reshaped);
		assert_int_equal(block_directory_holders(&directory, key_of(0), holders), 0);
	}
	assert_in_range(rebuilding, max / 4, 4 * max);
	finish_rebuild(&directory);
	assert_int_equal(hits(&directory.table.summary, 0, max), 0);
	block_directory_free(&directory);
}

/* Every tag has slots that are still to be dropped. */
static void holders_outnumber_the_tags(void **state)
{
	struct block_directory directory = new_block_directory();
	holder_id holders[MAX_HOLDERS];

	(void)state;
	for (size_t i = 0; i < 60000; i++)
		block_directory_add(&directory, key_of(i), 1, UINT64_MAX);
	for (size_t i = 0; i < 2000; i++) {
		assert_true(block_directory_add(&directory, key_of(i), 2, UINT64_MAX));
		assert_int_equal(block_directory_holders(&directory, key_of(i), holders), 2);
		block_directory_remove_holder(&directory, 2);
	}
	for (size_t i = 0; i < 2000; i++)
		assert_int_equal(block_directory_holders(&directory, key_of(i), holders), 1);
	block_directory_free(&directory);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(random_changes_match_a_model),
		cmocka_unit_test(size_and_false_hits_follow_the_content),
		cmocka_unit_test(it_grows_only_into_the_room_given),
		cmocka_unit_test(no_change_does_much_of_a_rebuild),
		cmocka_unit_test(holders_outnumber_the_tags),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
