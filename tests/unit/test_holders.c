/* The table of which guests hold which blocks. It may name too many guests, but never too few. */
#include "guest/holders.h"
#include "tests/unit/cache_reader.h"

#define KEYS 20000
#define GUESTS 7

static const unsigned int numbers[GUESTS] = { 3, 4, 63, 64, 500, 1022, MAX_HOLDER };

static bool names(const struct holder_set *set, unsigned int number)
{
	return set->words[number / 64] >> number % 64 & 1;
}

static void it_omits_no_holder_and_names_few_others(void **state)
{
	static bool holds[KEYS][GUESTS];
	static struct holders holders;
	size_t entries = 0, wrongly_named = 0;
	unsigned int seed = 1;

	(void)state;
	holders = (struct holders){ .cache = new_cache(8 * MIB), .seed = 1 };
	for (int step = 0; step < 10 * KEYS; step++) {
		size_t key = rand_r(&seed) % KEYS, guest = rand_r(&seed) % GUESTS;

		if (holds[key][guest])
			holders_remove(&holders, key, numbers[guest]);
		else
			assert_true(holders_add(&holders, key, numbers[guest]));
		holds[key][guest] = !holds[key][guest];
		entries += holds[key][guest] ? 1 : -1;
	}
	assert_in_range(cache_usage(holders.cache).charged, 5 * entries, 8 * entries);
	for (size_t key = 0; key < KEYS; key++) {
		struct holder_set found = { 0 };

		holders_find(&holders, key, &found);
		for (size_t guest = 0; guest < GUESTS; guest++) {
			assert_true(!holds[key][guest] || names(&found, numbers[guest]));
			wrongly_named += !holds[key][guest] && names(&found, numbers[guest]);
			if (holds[key][guest])
				holders_remove(&holders, key, numbers[guest]);
		}
	}
	assert_in_range(wrongly_named, 0, KEYS / 100);
	assert_int_equal(cache_usage(holders.cache).charged, 0);
	cache_destroy(holders.cache);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_omits_no_holder_and_names_few_others),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
