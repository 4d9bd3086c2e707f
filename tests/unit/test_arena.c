/* The arena: slots of every size, and giving memory back when its limit is lowered. */
#include "cache/arena.h"
#include "tests/unit/unit.h"

static void slots_of_every_size_do_not_overlap(void **state)
{
	static slot_id ids[3000];
	struct arena *arena;

	(void)state;
	assert_int_equal(arena_create(64 * MIB, &arena), 0);
	arena_set_limit(arena, 64 * MIB);
	for (size_t i = 0; i < ARRAY_SIZE(ids); i++) {
		ids[i] = arena_alloc(arena, 1 + i * 37 % BLOCK_BYTES, 1 + i % 64);
		assert_int_not_equal(ids[i], 0);
		memset(arena_bytes(arena, ids[i]), (int)i, 1 + i * 37 % BLOCK_BYTES);
	}
	for (size_t i = 0; i < ARRAY_SIZE(ids); i++) {
		const struct slot *slot = arena_slot(arena, ids[i]);
		uint8_t expected[BLOCK_BYTES];

		assert_int_equal(slot->home, 1 + i % 64);
		assert_int_equal(slot->length, 1 + i * 37 % BLOCK_BYTES);
		assert_memory_equal(arena_bytes(arena, ids[i]),
				    memset(expected, (int)i, slot->length), slot->length);
		arena_free(arena, ids[i]);
	}
	assert_int_equal(arena_used(arena), 0);
	arena_destroy(arena, false);
}

static void a_lower_limit_dooms_extents_and_gives_them_back(void **state)
{
	struct arena *arena;
	size_t count = 0;

	(void)state;
	assert_int_equal(arena_create(64 * MIB, &arena), 0);
	arena_set_limit(arena, MIB);
	while (arena_alloc(arena, BLOCK_BYTES, 1))
		count++;
	assert_int_equal(count, 4 * 63);
	assert_int_equal(arena_used(arena), MIB);
	arena_set_limit(arena, 300 * KIB);
	for (slot_id id; (id = arena_doom(arena));)
		for (uint8_t home; (id = arena_next_doomed(arena, id, &home));)
			arena_free(arena, id);
	assert_int_equal(arena_used(arena), 256 * KIB);
	for (count = 0; arena_alloc(arena, BLOCK_BYTES, 1);)
		count++;
	assert_int_equal(count, 10);
	assert_int_equal(arena_used(arena), 300 * KIB);
	arena_destroy(arena, false);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(slots_of_every_size_do_not_overlap),
		cmocka_unit_test(a_lower_limit_dooms_extents_and_gives_them_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
