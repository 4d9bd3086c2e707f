/* When the disk tier's disk counts as too slow. */
#include "tests/unit/unit.h"
#include "tier/slowness.h"

struct disk {
	struct slowness slowness;
	nanoseconds now;
};

/* Makes rounds of `depth` reads that begin and end together. Returns the number of verdicts. */
static int read_rounds(struct disk *disk, int rounds, int depth, nanoseconds time)
{
	int verdicts = 0;

	for (; rounds; rounds--, disk->now += time)
		for (int i = 0; i < depth; i++)
			verdicts +=
				slowness_note_disk(&disk->slowness, disk->now, disk->now + time);
	return verdicts;
}

static void one_pause_is_forgiven_at_any_depth(void **state)
{
	(void)state;
	for (int depth = 1; depth <= 256; depth *= 2) {
		struct disk disk = { .now = SECOND };

		for (int pause = 0; pause < 3; pause++) {
			assert_int_equal(read_rounds(&disk, 1, depth, 450 * MILLISECOND), 0);
			assert_int_equal(read_rounds(&disk, 100, depth, MILLISECOND), 0);
		}
	}
}

static void lasting_slowness_is_found_at_any_depth(void **state)
{
	(void)state;
	for (int depth = 1; depth <= 256; depth *= 2) {
		struct disk disk = { .now = SECOND };

		assert_true(read_rounds(&disk, 2 + 12 / depth, depth, 200 * MILLISECOND));
		assert_true(read_rounds(&disk, 5, depth, 200 * MILLISECOND));
	}
}

static void a_disk_that_is_slow_for_half_of_its_reads_is_found(void **state)
{
	struct disk disk = { .now = SECOND };
	int verdicts = 0;

	(void)state;
	for (int i = 0; i < 20; i++)
		verdicts += read_rounds(&disk, 1, 1, i % 2 ? MILLISECOND : 400 * MILLISECOND);
	assert_true(verdicts);
}

static void a_slow_disk_is_used_while_the_storage_is_nearly_as_slow(void **state)
{
	struct disk disk = { .now = SECOND };

	(void)state;
	for (int i = 0; i < 100; i++)
		slowness_note_storage(&disk.slowness, 60 * MILLISECOND);
	assert_int_equal(read_rounds(&disk, 100, 4, 200 * MILLISECOND), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(one_pause_is_forgiven_at_any_depth),
		cmocka_unit_test(lasting_slowness_is_found_at_any_depth),
		cmocka_unit_test(a_disk_that_is_slow_for_half_of_its_reads_is_found),
		cmocka_unit_test(a_slow_disk_is_used_while_the_storage_is_nearly_as_slow),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
