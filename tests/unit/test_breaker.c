/* The circuit breaker that keeps peerd from asking slow or faulty peers, on a simulated clock. */
#include "peerd/breaker.h"
#include "tests/unit/unit.h"

#define LIMIT (5 * MILLISECOND)
#define FAST (LIMIT / 10)
#define PROBE_INTERVAL (250 * MILLISECOND)

/* Returns the number of answers after which the peer is no longer asked, or `max`. */
static int answer(struct circuit_breaker *breaker, nanoseconds latency, int max, nanoseconds now)
{
	int count = 0;

	for (; count < max && breaker_allows(breaker, now); count++)
		breaker_note_answer(breaker, latency, LIMIT, now);
	return count;
}

/* Returns how long it takes until the peer is asked again, or a minute if it is not by then. */
static nanoseconds probe(struct circuit_breaker *breaker, nanoseconds latency, nanoseconds *now)
{
	nanoseconds began = *now;

	while (!breaker_allows(breaker, *now) && *now - began < 60 * SECOND) {
		*now += PROBE_INTERVAL;
		while (breaker_note_probe(breaker, latency, LIMIT, *now))
			;
	}
	return *now - began;
}

static void the_limit_is_the_slower_of_storage_and_setting(void **state)
{
	(void)state;
	assert_int_equal(breaker_limit(&(struct circuit_breaker){ .storage = FAST }, LIMIT), LIMIT);
	assert_int_equal(breaker_limit(&(struct circuit_breaker){ .storage = 4 * LIMIT }, LIMIT),
			 4 * LIMIT);
}

static void a_brief_spike_does_not_trip_it(void **state)
{
	struct circuit_breaker breaker = { 0 };

	(void)state;
	for (int round = 0; round < 50; round++) {
		assert_int_equal(answer(&breaker, FAST, 100, SECOND), 100);
		assert_int_equal(answer(&breaker, SECOND, 5, SECOND), 5);
	}
	assert_in_range(answer(&breaker, 2 * LIMIT, 1000, SECOND), 10, 64);
}

static void a_slow_first_answer_does_not_trip_it(void **state)
{
	struct circuit_breaker breaker = { 0 };

	(void)state;
	answer(&breaker, 2 * LIMIT, 1, SECOND);
	assert_int_equal(answer(&breaker, FAST, 100, SECOND), 100);
}

static void between_the_thresholds_nothing_changes(void **state)
{
	const nanoseconds between = LIMIT * 9 / 10;
	struct circuit_breaker breaker = { 0 };
	nanoseconds now = SECOND;

	(void)state;
	assert_int_equal(answer(&breaker, between, 1000, now), 1000);
	breaker_note_late(&breaker, LIMIT, now);
	assert_int_equal(probe(&breaker, between, &now), 60 * SECOND);
	assert_int_equal(probe(&breaker, FAST, &now), PROBE_INTERVAL);
	assert_int_equal(answer(&breaker, between, 1000, now), 1000);
}

/* This happens with a peer that answers pings quickly and blocks slowly. */
static void relapses_keep_it_out_for_longer(void **state)
{
	struct circuit_breaker breaker = { 0 };
	nanoseconds now = SECOND, out = 0;

	(void)state;
	for (int round = 0; round < 12; round++) {
		nanoseconds before = out;

		breaker_note_late(&breaker, LIMIT, now);
		out = probe(&breaker, FAST, &now);
		assert_in_range(out, before, 5 * SECOND);
	}
	assert_int_equal(out, 5 * SECOND);
	now += 60 * SECOND;
	breaker_note_late(&breaker, LIMIT, now);
	assert_int_equal(probe(&breaker, FAST, &now), PROBE_INTERVAL);
}

static void shunning_doubles_and_is_forgiven(void **state)
{
	struct circuit_breaker breaker = { 0 };
	nanoseconds now = SECOND;

	(void)state;
	for (int round = 0; round < 10; round++) {
		assert_true(breaker_note_wrong(&breaker, now));
		assert_false(breaker_note_wrong(&breaker, now + SECOND));
		now += MIN(5 * SECOND << round, 600 * SECOND);
		assert_false(breaker_allows(&breaker, now - 1));
		assert_true(breaker_allows(&breaker, now));
	}
	now += 601 * SECOND;
	assert_true(breaker_note_wrong(&breaker, now));
	assert_true(breaker_allows(&breaker, now + 5 * SECOND));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_limit_is_the_slower_of_storage_and_setting),
		cmocka_unit_test(a_brief_spike_does_not_trip_it),
		cmocka_unit_test(a_slow_first_answer_does_not_trip_it),
		cmocka_unit_test(between_the_thresholds_nothing_changes),
		cmocka_unit_test(relapses_keep_it_out_for_longer),
		cmocka_unit_test(shunning_doubles_and_is_forgiven),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
