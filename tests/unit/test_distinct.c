/* The counter of distinct blocks that vmcachectl's analysis uses. */
#include "tests/unit/unit.h"
#include "vmcachectl/analysis/distinct.h"

static uint64_t add_numbers(struct distinct *distinct, uint64_t first, uint64_t count)
{
	uint64_t added = 0;

	for (uint64_t number = first; number < first + count; number++)
		added += distinct_add(distinct, key_hash(number, 1));
	return added;
}

static void it_is_exact_while_there_is_room(void **state)
{
	CLEANUP(distinct_free) struct distinct distinct = distinct_create(4096);

	(void)state;
	assert_int_equal(add_numbers(&distinct, 0, 2000), 2000);
	assert_int_equal(add_numbers(&distinct, 1000, 2000), 1000);
	assert_int_equal(distinct.halvings, 0);
}

/* Scaled up to the size of the real table, this is a terabyte and a half of blocks. */
static void it_estimates_far_more_than_it_holds(void **state)
{
	CLEANUP(distinct_free) struct distinct distinct = distinct_create(16384);

	(void)state;
	assert_in_range(add_numbers(&distinct, 0, 2000000), 1940000, 2060000);
	assert_int_equal(add_numbers(&distinct, 0, 500000), 0);
	assert_in_range(add_numbers(&distinct, 1500000, 1500000), 940000, 1060000);
	assert_int_equal(distinct.slots, 16384);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_is_exact_while_there_is_room),
		cmocka_unit_test(it_estimates_far_more_than_it_holds),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
