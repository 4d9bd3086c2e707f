/* The counts of uses in the disk tier's catalog. */
#include "tests/unit/unit.h"
#include "tier/catalog.h"

#define SEGMENTS 4
#define KEYS 400

/* Each key gets a catalog of its own, so that none is confused with another. */
static block_key key_of(uint64_t number)
{
	struct test_block block = test_block(number);

	return digest_key(&block.content.digest);
}

static void ageing_halves_the_uses_of_blocks_and_segments(void **state)
{
	(void)state;
	for (uint64_t i = 0; i < KEYS; i++) {
		struct catalog *catalog = catalog_create(SEGMENTS);
		unsigned int uses = i % (MAX_USES + 1);
		struct place place = { SEGMENT_UNITS + i, 1 };

		catalog_add(catalog, key_of(i), place, uses);
		catalog_age(catalog);
		assert_int_equal(catalog_find(catalog, key_of(i), &place), uses / 2);
		assert_int_equal(catalog_segment_use(catalog, 1).uses, uses / 2);
		assert_int_equal(catalog_segment_use(catalog, 1).blocks, 1);
		catalog_destroy(catalog);
	}
}

static void ageing_halves_the_uses_of_ghosts(void **state)
{
	(void)state;
	for (uint64_t i = 0; i < KEYS; i++) {
		struct catalog *catalog = catalog_create(SEGMENTS);

		for (unsigned int uses = 1; uses <= MAX_USES; uses++)
			assert_int_equal(catalog_use_ghost(catalog, key_of(i)), uses);
		catalog_age(catalog);
		assert_int_equal(catalog_use_ghost(catalog, key_of(i)), MAX_USES / 2 + 1);
		catalog_destroy(catalog);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ageing_halves_the_uses_of_blocks_and_segments),
		cmocka_unit_test(ageing_halves_the_uses_of_ghosts),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
