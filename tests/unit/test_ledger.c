#include "guest/survival.h"
#include "tests/unit/cache_reader.h"

#define KEYS 3000

static void assert_ledger_is(const struct ledger *ledger, const uint64_t *order)
{
	uint64_t last = 0;
	uint32_t listed = 0;

	for (block_key key = 1; key < KEYS; key++) {
		entry_id id = ledger_find_key(ledger, key);
		const struct entry *entry = id ? ledger_entry(ledger, id) : NULL;

		assert_int_equal(!id, !order[key]);
		assert_int_equal(ledger_find_page(ledger, key), entry && entry->page ? id : 0);
	}
	for (entry_id id = ledger->oldest; id; id = ledger_entry(ledger, id)->newer, listed++) {
		assert_true(order[ledger_entry(ledger, id)->key] > last);
		last = order[ledger_entry(ledger, id)->key];
	}
	assert_int_equal(listed, ledger->count);
	assert_int_equal(ledger->cursor, ledger->oldest);
	assert_in_range(cache_usage(ledger->cache).charged, 44 * listed, 47 * listed + 88);
}

static void random_changes_match_a_model(void **state)
{
	struct ledger ledger = { .cache = new_cache(MIB), .seed = 1 };
	static uint64_t order[KEYS];

	(void)state;
	for (uint64_t step = 1; step < 200000; step++) {
		uint64_t random = key_hash(step, 7);
		block_key key = 1 + random % (KEYS - 1);
		entry_id id = ledger_find_key(&ledger, key);
		bool shrinking = step / 25000 % 2;
		block_key keys[] = { key % 97, key, KEYS };
		entry_id ids[ARRAY_SIZE(keys)];

		ledger_find_keys(&ledger, keys, ids, ARRAY_SIZE(keys));
		for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
			assert_int_equal(ids[i], ledger_find_key(&ledger, keys[i]));
		if (!id && !shrinking) {
			assert_int_not_equal(ledger_add(&ledger, key, key % 500), 0);
			order[key] = step;
		} else if (id && random >> 62 == 0) {
			ledger_remove(&ledger, id);
			order[key] = 0;
		} else if (id && random >> 62 == 1) {
			ledger_make_newest(&ledger, id);
			order[key] = step;
		} else if (id) {
			ledger_place(&ledger, id, random >> 62 == 2 ? key : 0);
		}
		if (step % 1000 == 0)
			assert_ledger_is(&ledger, order);
	}
	ledger_clear(&ledger);
	assert_int_equal(cache_usage(ledger.cache).charged, 0);
	cache_destroy(ledger.cache);
}

static void tracking_displaces_blocks_up_to_half_of_the_cache(void **state)
{
	struct ledger ledger = { .cache = new_cache(4 * MIB) };

	(void)state;
	read_blocks(ledger.cache, 0, 2000);
	while (ledger_add(&ledger, ledger.count, ledger.count))
		assert_true(cache_usage(ledger.cache).bytes <= 4 * MIB);
	assert_in_range(ledger.count, 2 * MIB / 48, 2 * MIB / 44);
	assert_true(cache_is_crowded(ledger.cache));
	assert_in_range(read_blocks(ledger.cache, 0, 2000), 400, 512);
	ledger_clear(&ledger);
	read_blocks(ledger.cache, 0, 2000);
	assert_in_range(cache_usage(ledger.cache).blocks, 900, 1024);
	cache_destroy(ledger.cache);
}

static void the_cliff_is_the_first_large_run_of_losses(void **state)
{
	static struct survival survival;

	(void)state;
	for (ticks age = 0; age < 40000; age++) {
		bool deleted = age >= 500 && age < 700, stray = age % 50 == 0;
		bool evicted = (age >= 10000 && age < 12500) || (age >= 30000 && age < 33000);

		/* Every loss is seen, and only a sample of what is kept. */
		if (deleted || stray || evicted)
			survival_note_lost(&survival, age);
		else if (age % 7 == 0)
			survival_note_kept(&survival, age, 7);
	}
	assert_in_range(survival_cliff(&survival), 9850, 10000);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(random_changes_match_a_model),
		cmocka_unit_test(tracking_displaces_blocks_up_to_half_of_the_cache),
		cmocka_unit_test(the_cliff_is_the_first_large_run_of_losses),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
