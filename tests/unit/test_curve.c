/* The sampled miss-ratio curve, compared with the exact one while the workload changes. */
#include "tests/unit/exact_curve.h"
#include "tests/unit/unit.h"

/* A guest's curve has this many slots, so only a part of these working sets is sampled. */
#define SLOTS 8192
#define SET ((size_t)12000)
#define PASSES 50

enum load {
	LOOP,
	UNIFORM,
	ZIPF,
};

static void generate(enum load load, uint32_t first, size_t set, uint32_t *blocks, size_t count)
{
	unsigned short seed[3] = { load, first, 1 };

	for (size_t i = 0; i < count; i++) {
		double chance = erand48(seed);

		/* The inverse of the distribution of Zipf's law with an exponent of 0.9. */
		if (load == ZIPF)
			chance = (pow(1 + chance * (pow((double)set + 1, 0.1) - 1), 10) - 1) /
				 (double)set;
		blocks[i] = first + (load == LOOP ? i % set : (size_t)(chance * (double)set));
	}
}

/* At the end of each phase, the curve must be that of this phase's reads alone. */
static void follows(enum load before, size_t old_set, enum load after, size_t new_set)
{
	size_t old_count = PASSES * old_set, count = old_count + PASSES * MAX(old_set, new_set);
	AUTO_FREE uint32_t *blocks = must_alloc(count * sizeof(uint32_t));
	AUTO_FREE uint32_t *distances = must_alloc(count * sizeof(uint32_t));
	struct curve *curve = curve_create(SLOTS, 0x2545f4914f6cdd1d);
	double old_error, new_error;

	generate(before, 0, old_set, blocks, old_count);
	generate(after, old_set, new_set, blocks + old_count, count - old_count);
	stack_distances(blocks, count, old_set + new_set, distances);
	replay(curve, blocks, old_count);
	old_error = mean_absolute_error(curve, distances, old_count, old_set * 3 / 2);
	replay(curve, blocks + old_count, count - old_count);
	new_error = mean_absolute_error(curve, distances + old_count, count - old_count,
					MAX(old_set, new_set) * 3 / 2);
	print_message("mean absolute error: %.4f, and after the change %.4f\n", old_error,
		      new_error);
	assert_true(old_error <= 0.02);
	assert_true(new_error <= 0.02);
	curve_destroy(curve);
}

static void a_loop_that_grows(void **state)
{
	(void)state;
	follows(LOOP, SET / 2, LOOP, SET);
}

static void a_loop_that_turns_uniform(void **state)
{
	(void)state;
	follows(LOOP, SET, UNIFORM, SET);
}

static void a_uniform_load_that_turns_zipf(void **state)
{
	(void)state;
	follows(UNIFORM, SET, ZIPF, SET);
}

static void a_zipf_load_that_turns_into_a_smaller_loop(void **state)
{
	(void)state;
	follows(ZIPF, SET, LOOP, SET / 2);
}

static void a_uniform_load_that_shrinks(void **state)
{
	(void)state;
	follows(UNIFORM, SET, UNIFORM, SET / 3);
}

static void sampling_slows_down_when_it_costs_too_much(void **state)
{
	AUTO_FREE struct curve_shape *shape = must_alloc(sizeof(*shape));
	struct curve *curve = curve_create(SLOTS, 0x2545f4914f6cdd1d);
	static uint32_t blocks[100000];

	(void)state;
	generate(LOOP, 0, 2000, blocks, ARRAY_SIZE(blocks));
	curve_tend(curve, SECOND);
	replay(curve, blocks, ARRAY_SIZE(blocks));
	curve_tend(curve, SECOND + SECOND * 4 / 10);
	curve_shape(curve, shape);
	assert_in_range(shape->sampling * 100, 9, 11);
	curve_destroy(curve);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_loop_that_grows),
		cmocka_unit_test(a_loop_that_turns_uniform),
		cmocka_unit_test(a_uniform_load_that_turns_zipf),
		cmocka_unit_test(a_zipf_load_that_turns_into_a_smaller_loop),
		cmocka_unit_test(a_uniform_load_that_shrinks),
		cmocka_unit_test(sampling_slows_down_when_it_costs_too_much),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
