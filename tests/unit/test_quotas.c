/* How quotas divide the cache between processes: floors, targets, charges and limits of images. */
#include "common/stats/counters.h"
#include "tests/unit/cache_reader.h"

#define SIZE (2 * MIB)
#define BLOCKS (SIZE / BLOCK_BYTES)

struct process {
	struct cache *cache;
	atomic_uint weight;
	struct membership membership;
	struct cache_user user;
	bool sequential;
};

static void start(struct process *process, struct cache *cache, unsigned int weight)
{
	*process = (struct process){ .cache = cache,
				     .weight = weight,
				     .membership.weight = &process->weight };
	process->user.owner = quotas_open(cache_quotas(cache));
	assert_true(quotas_join(cache_quotas(cache), &process->membership, process->user.owner));
}

static struct quota_usage quota(const struct process *process)
{
	return quotas_usage(cache_quotas(process->cache), process->user.owner);
}

/* Reads `count` blocks in order, `passes` times. Returns the hits of the last pass. */
static uint64_t loop(struct process *process, uint64_t first, uint64_t count, int passes)
{
	uint64_t hits = 0;

	while (passes--) {
		hits = 0;
		for (uint64_t number = first; number < first + count; number++) {
			struct test_block block = test_block(number);

			if (process->sequential)
				process->user.pace = quotas_stream_pace(
					cache_quotas(process->cache), process->user.owner);
			hits += read_as(process->cache, &block, process->user);
		}
	}
	return hits;
}

static void floors_follow_weights_and_open_images(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process light, heavy;

	(void)state;
	start(&light, cache, 1);
	assert_int_equal(quota(&light).floor, SIZE / 2);
	start(&heavy, cache, 3);
	assert_int_equal(quota(&light).floor, SIZE / 8);
	assert_int_equal(quota(&heavy).floor, SIZE / 8 * 3);
	heavy.weight = 1;
	quotas_reweigh(cache_quotas(cache));
	assert_int_equal(quota(&light).floor, SIZE / 4);
	quotas_leave(cache_quotas(cache), &heavy.membership);
	assert_int_equal(quota(&heavy).floor, 0);
	assert_int_equal(quota(&light).floor, SIZE / 2);
	cache_destroy(cache);
}

static void an_idle_process_keeps_its_floor_until_it_exits(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process idle, hog;

	(void)state;
	start(&idle, cache, 1);
	start(&hog, cache, 1);
	loop(&idle, 0, BLOCKS / 4, 1);
	loop(&hog, 10000, 2 * BLOCKS, 12);
	assert_int_equal(loop(&idle, 0, BLOCKS / 4, 1), BLOCKS / 4);
	quotas_close(cache_quotas(cache), idle.user.owner);
	loop(&hog, 10000, 2 * BLOCKS, 12);
	assert_in_range(loop(&idle, 0, BLOCKS / 4, 1), 0, BLOCKS / 16);
	cache_destroy(cache);
}

static void an_unfilled_floor_is_lent_and_taken_back(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process late, hog;

	(void)state;
	start(&late, cache, 1);
	start(&hog, cache, 1);
	loop(&hog, 10000, BLOCKS, 14);
	assert_in_range(quota(&hog).bytes, SIZE * 9 / 10, SIZE);
	assert_in_range(loop(&late, 0, BLOCKS / 4, 3), BLOCKS / 4 * 95 / 100, BLOCKS / 4);
	cache_destroy(cache);
}

/* The backup is long enough to halve the sketch's counts twice. */
static void a_backup_flushes_nothing(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process guest, backup;

	(void)state;
	start(&guest, cache, 1);
	loop(&guest, 0, BLOCKS * 9 / 10, 2);
	start(&backup, cache, 1);
	backup.sequential = true;
	loop(&backup, 10000, 70 * BLOCKS, 1);
	assert_in_range(loop(&guest, 0, BLOCKS * 9 / 10, 1), BLOCKS * 89 / 100, BLOCKS);
	cache_destroy(cache);
}

static void a_sequential_loop_is_not_taken_for_a_backup(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process gone, looper;

	(void)state;
	start(&gone, cache, 1);
	loop(&gone, 0, BLOCKS, 1);
	quotas_close(cache_quotas(cache), gone.user.owner);
	start(&looper, cache, 1);
	looper.sequential = true;
	assert_in_range(loop(&looper, 10000, 3 * BLOCKS, 6), BLOCKS * 3 / 4, BLOCKS);
	cache_destroy(cache);
}

static void a_loop_by_ever_new_processes_keeps_a_stable_part(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process process;
	uint64_t hits = 0, evicted = counter_value(COUNTER_CACHE_EVICTED);

	(void)state;
	for (int pass = 0; pass < 5; pass++) {
		start(&process, cache, 1);
		hits = loop(&process, pass % 2 * BLOCKS, BLOCKS, 1);
		hits += loop(&process, (1 - pass % 2) * BLOCKS, BLOCKS, 1);
		quotas_close(cache_quotas(cache), process.user.owner);
	}
	assert_in_range(hits, BLOCKS * 9 / 10, BLOCKS);
	assert_in_range(counter_value(COUNTER_CACHE_EVICTED) - evicted, 0, BLOCKS / 10);
	cache_destroy(cache);
}

static void shared_blocks_are_charged_by_weight(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process first, second;

	(void)state;
	start(&first, cache, 1);
	start(&second, cache, 3);
	loop(&first, 0, 200, 1);
	loop(&second, 0, 200, 1);
	assert_in_range(quota(&first).bytes / BLOCK_BYTES, 48, 52);
	assert_int_equal(quota(&first).bytes + quota(&second).bytes, 200 * BLOCK_BYTES);
	cache_destroy(cache);
}

/* Both processes read equally often, but a cached block saves the wide one fewer reads. */
static void memory_above_the_floors_goes_where_it_saves_most(void **state)
{
	struct cache *cache = new_cache(SIZE);
	const uint64_t narrow_blocks = BLOCKS * 6 / 10;
	struct process narrow, wide;

	(void)state;
	start(&narrow, cache, 1);
	start(&wide, cache, 1);
	for (uint64_t round = 0; round < 30; round++) {
		loop(&wide, 10000 + round % 5 * narrow_blocks, narrow_blocks, 1);
		loop(&narrow, 0, narrow_blocks, 1);
		quotas_tend(cache_quotas(cache), BLOCK_BYTES, true);
	}
	assert_in_range(quota(&narrow).target / BLOCK_BYTES, narrow_blocks * 95 / 100,
			narrow_blocks * 11 / 10);
	assert_in_range(loop(&narrow, 0, narrow_blocks, 1), narrow_blocks * 95 / 100,
			narrow_blocks);
	assert_in_range(quota(&wide).bytes, SIZE / 4, SIZE / 2);
	cache_destroy(cache);
}

static void a_limited_image_replaces_its_own_blocks(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process limited;

	(void)state;
	start(&limited, cache, 1);
	limited.user.image = 7;
	limited.user.limit = 100 * BLOCK_BYTES;
	assert_int_equal(loop(&limited, 0, 300, 2), 100);
	/*
	 * An image at its limit replaces its own blocks only within a shard. So there are few
	 * enough new blocks that each shard has more old ones.
	 */
	assert_in_range(loop(&limited, 1000, 16, 14), 14, 16);
	assert_int_equal(cache_usage(cache).blocks, 100);
	cache_limit_image(cache, 7, 10 * BLOCK_BYTES);
	assert_int_equal(cache_usage(cache).blocks, 10);
	cache_destroy(cache);
}

static void accounts_are_used_again_without_their_old_blocks(void **state)
{
	struct cache *cache = new_cache(SIZE);
	struct process process;

	(void)state;
	for (uint64_t i = 0; i < 1500; i++) {
		start(&process, cache, 1);
		if (i == 1100)
			cache_drop(cache);
		loop(&process, i, i % 4 == 0, 1);
		assert_int_equal(quota(&process).bytes, i % 4 ? 0 : BLOCK_BYTES);
		quotas_close(cache_quotas(cache), process.user.owner);
	}
	cache_destroy(cache);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(floors_follow_weights_and_open_images),
		cmocka_unit_test(an_idle_process_keeps_its_floor_until_it_exits),
		cmocka_unit_test(an_unfilled_floor_is_lent_and_taken_back),
		cmocka_unit_test(a_backup_flushes_nothing),
		cmocka_unit_test(a_sequential_loop_is_not_taken_for_a_backup),
		cmocka_unit_test(a_loop_by_ever_new_processes_keeps_a_stable_part),
		cmocka_unit_test(shared_blocks_are_charged_by_weight),
		cmocka_unit_test(memory_above_the_floors_goes_where_it_saves_most),
		cmocka_unit_test(a_limited_image_replaces_its_own_blocks),
		cmocka_unit_test(accounts_are_used_again_without_their_old_blocks),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
