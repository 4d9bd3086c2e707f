/* The tracker of a guest's pages, its memory's charge to the cache, and the eviction age. */
#include "guest/survival.h"
#include "tests/unit/cache_reader.h"

#define KEYS 3000

static void assert_tracker_is(const struct page_tracker *tracker, const uint64_t *order)
{
	uint64_t last = 0;
	uint32_t listed = 0;

	for (block_key key = 1; key < KEYS; key++) {
		entry_id id = tracker_find_key(tracker, key);
		const struct entry *entry = id ? tracker_entry(tracker, id) : NULL;

		assert_int_equal(!id, !order[key]);
		assert_int_equal(tracker_find_page(tracker, key), entry && entry->page ? id : 0);
	}
	for (entry_id id = tracker->oldest; id; id = tracker_entry(tracker, id)->newer, listed++) {
		assert_true(order[tracker_entry(tracker, id)->key] > last);
		last = order[tracker_entry(tracker, id)->key];
	}
	assert_int_equal(listed, tracker->count);
	assert_int_equal(tracker->cursor, tracker->oldest);
	assert_in_range(cache_usage(tracker->cache).charged, 44 * listed, 47 * listed + 88);
}

static void random_changes_match_a_model(void **state)
{
	struct page_tracker tracker = { .cache = new_cache(MIB), .seed = 1 };
	static uint64_t order[KEYS];

	(void)state;
	for (uint64_t step = 1; step < 200000; step++) {
		uint64_t random = key_hash(step, 7);
		block_key key = 1 + random % (KEYS - 1);
		entry_id id = tracker_find_key(&tracker, key);
		bool shrinking = step / 25000 % 2;
		block_key keys[] = { key % 97, key, KEYS };
		entry_id ids[ARRAY_SIZE(keys)];

		tracker_find_keys(&tracker, keys, ids, ARRAY_SIZE(keys));
		for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
			assert_int_equal(ids[i], tracker_find_key(&tracker, keys[i]));
		if (!id && !shrinking) {
			assert_int_not_equal(tracker_add(&tracker, key, key % 500), 0);
			order[key] = step;
		} else if (id && random >> 62 == 0) {
			tracker_remove(&tracker, id);
			order[key] = 0;
		} else if (id && random >> 62 == 1) {
			tracker_make_newest(&tracker, id);
			order[key] = step;
		} else if (id) {
			tracker_set_page(&tracker, id, random >> 62 == 2 ? key : 0);
		}
		if (step % 1000 == 0)
			assert_tracker_is(&tracker, order);
	}
	tracker_clear(&tracker);
	assert_int_equal(cache_usage(tracker.cache).charged, 0);
	cache_destroy(tracker.cache);
}

static void tracking_displaces_blocks_up_to_half_of_the_cache(void **state)
{
	struct page_tracker tracker = { .cache = new_cache(4 * MIB) };

	(void)state;
	read_blocks(tracker.cache, 0, 2000);
	while (tracker_add(&tracker, tracker.count, tracker.count))
		assert_true(cache_usage(tracker.cache).bytes <= 4 * MIB);
	assert_in_range(tracker.count, 2 * MIB / 48, 2 * MIB / 44);
	assert_true(cache_is_crowded(tracker.cache));
	assert_in_range(read_blocks(tracker.cache, 0, 2000), 400, 512);
	tracker_clear(&tracker);
	read_blocks(tracker.cache, 0, 2000);
	assert_in_range(cache_usage(tracker.cache).blocks, 900, 1024);
	cache_destroy(tracker.cache);
}

static void the_eviction_age_is_the_first_large_run_of_losses(void **state)
{
	static struct survival survival;

	(void)state;
	for (ticks age = 0; age < 40000; age++) {
		bool deleted = age >= 500 && age < 700, stray = age % 50 == 0;
		bool evicted = (age >= 10000 && age < 12500) || (age >= 30000 && age < 33000);

		/* Every lost page is noted, but only a sample of those that are kept. */
		if (deleted || stray || evicted)
			survival_note_lost(&survival, age);
		else if (age % 7 == 0)
			survival_note_kept(&survival, age, 7);
	}
	assert_in_range(survival_eviction_age(&survival), 9850, 10000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(random_changes_match_a_model),
		cmocka_unit_test(tracking_displaces_blocks_up_to_half_of_the_cache),
		cmocka_unit_test(the_eviction_age_is_the_first_large_run_of_losses),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
