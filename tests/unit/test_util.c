/* MIN() and MAX() must evaluate each argument once, and keep the wider type. */
#include "tests/unit/unit.h"

static void each_argument_is_evaluated_once(void **state)
{
	int rising = 9, falling = 1;

	(void)state;
	assert_int_equal(MIN(rising++, 10), 9);
	assert_int_equal(MIN(11, rising++), 10);
	assert_int_equal(rising, 11);
	assert_int_equal(MAX(0, MIN(falling--, 5)), 1);
	assert_int_equal(falling, 0);
}

static void the_wider_type_is_kept(void **state)
{
	static const uint64_t constant = MAX(1, MIN(8 * GIB, 9 * GIB));
	uint8_t narrow = 200;

	(void)state;
	assert_int_equal(MAX(narrow, constant), 8 * GIB);
	assert_true(MIN(narrow, 0.5) == 0.5);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_argument_is_evaluated_once),
		cmocka_unit_test(the_wider_type_is_kept),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
