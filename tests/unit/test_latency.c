/* The quantiles of the latency histogram. */
#include "common/stats/latency.h"
#include "tests/unit/unit.h"

static void quantiles_lie_in_the_right_buckets(void **state)
{
	struct latency latency = latency_get(LATENCY_WRITE);

	(void)state;
	assert_int_equal(latency_quantile(&latency, 0.5), 0);
	for (int i = 0; i < 90; i++)
		latency_note(LATENCY_WRITE, 20 * MICROSECOND);
	for (int i = 0; i < 9; i++)
		latency_note(LATENCY_WRITE, 3 * MILLISECOND);
	latency_note(LATENCY_WRITE, 60 * SECOND);
	latency = latency_get(LATENCY_WRITE);
	assert_int_equal(latency.total, 1800 * MICROSECOND + 27 * MILLISECOND + 60 * SECOND);
	assert_in_range(latency_quantile(&latency, 0.5), 10 * MICROSECOND, 20 * MICROSECOND);
	assert_in_range(latency_quantile(&latency, 0.95), 2 * MILLISECOND, 5 * MILLISECOND);
	assert_int_equal(latency_quantile(&latency, 1), 5 * SECOND);
	assert_int_equal(latency_get(LATENCY_FLUSH).total, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = { cmocka_unit_test(quantiles_lie_in_the_right_buckets) };

	return cmocka_run_group_tests(tests, NULL, NULL);
}
