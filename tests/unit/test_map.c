/* An image's map in the index, on real LMDB. Closing a map without a commit simulates a crash. */
#include <lmdb.h>
#include <signal.h>
#include <sys/resource.h>

#include "common/stats/counters.h"
#include "index/map.h"
#include "tests/unit/unit.h"

#define IMAGE_BLOCKS (3 * REGION_BLOCKS)

static const struct image_key key = { 0, 12 };
static const struct file_version file_version = { IMAGE_BLOCKS * BLOCK_BYTES, 100, 200, 50 };

static struct map *adopt(struct store *store, struct file_version now)
{
	struct map *map = map_open(store, key);

	map_adopt(map, &now, 0);
	return map;
}

static struct map *reopen_map(struct store *store, struct map *map, struct file_version now)
{
	map_close(map);
	return adopt(store, now);
}

static struct file_version changed_at(nanoseconds ctime)
{
	return (struct file_version){ file_version.size, ctime, ctime, file_version.birth };
}

static void commit(struct map *map)
{
	map_freeze(map, &file_version, true);
	assert_int_equal(map_commit(map), 0);
}

static struct content numbered(uint64_t number)
{
	struct content content = { .kind = number % 5 ? CONTENT_DATA : CONTENT_ZERO };

	memcpy(&content.digest, &number, sizeof(number));
	return number ? content : (struct content){ .kind = CONTENT_UNKNOWN };
}

static void learn(struct map *map, block_no block, uint64_t number)
{
	struct content content = numbered(number);

	map_learn(map, map_current(map), (struct block_range){ block, block + 1 }, &content);
}

static bool holds(struct map *map, block_no block, uint64_t number)
{
	struct content found, expected = numbered(number);

	map_lookup(map, (struct block_range){ block, block + 1 }, &found);
	return content_equal(&found, &expected);
}

static void change(struct map *map, block_no first, block_no end)
{
	struct map_change range = { .range = { first, end } };
	nanoseconds not_before;

	if (!map_begin_change(map, &range))
		assert_int_equal(map_protect_change(map, &range, &not_before), 0);
	map_end_change(map, &range);
}

/* Returns a committed map in which the first blocks of three regions have contents 1, 2 and 3. */
static struct map *indexed_map(struct store *store)
{
	struct map *map = adopt(store, file_version);

	for (block_no region = 0; region < 3; region++)
		learn(map, region * REGION_BLOCKS, region + 1);
	commit(map);
	return map;
}

static void finish(struct store *store, struct map *map)
{
	map_close(map);
	store_close(store);
}

static void random_changes_match_a_model(void **state)
{
	static uint64_t model[IMAGE_BLOCKS];
	struct store *store = store_open(*state);
	struct map *map = adopt(store, file_version);
	unsigned int seed = 1;
	uint64_t known = 0;

	for (uint64_t step = 1; step <= 400; step++) {
		block_no first = rand_r(&seed) % IMAGE_BLOCKS;
		block_no end = first + 1 + rand_r(&seed) % (step % 16 ? 300 : 8000);

		end = MIN(end, IMAGE_BLOCKS);
		/* The changes between the freeze and the commit race with that commit. */
		if (step % 40 == 10)
			map_freeze(map, &file_version, false);
		if (step % 40 == 20)
			assert_int_equal(map_commit(map), 0);
		change(map, first, end);
		for (block_no block = first; block < end; block++) {
			model[block] = step % 16 && rand_r(&seed) % 4 ? step << 32 | block : 0;
			learn(map, block, model[block]);
		}
		for (block_no block = step % 97; block < IMAGE_BLOCKS; block += 97)
			assert_true(holds(map, block, model[block]));
	}
	commit(map);
	map = reopen_map(store, map, file_version);
	for (block_no block = 0; block < IMAGE_BLOCKS; block++) {
		assert_true(holds(map, block, model[block]));
		known += model[block] != 0;
	}
	assert_int_equal(map_stored_blocks(map), known);
	finish(store, map);
}

static void any_other_file_version_invalidates(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);
	struct file_version others[] = { file_version, file_version, file_version, file_version };

	others[0].size++, others[1].mtime++, others[2].ctime++, others[3].birth++;
	for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
		map = reopen_map(store, map, others[i]);
		assert_true(holds(map, 0, 0));
	}
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 0, 1));
	finish(store, map);
}

static void a_crash_costs_only_the_region_with_a_write_intent(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);

	change(map, REGION_BLOCKS, REGION_BLOCKS + 1);
	/* A power cut may also lose the new file version and keep the new bytes. */
	for (int lost = 0; lost < 2; lost++) {
		map = reopen_map(store, map,
				 lost ? file_version : changed_at(clock_now(CLOCK_REALTIME)));
		assert_true(holds(map, 0, 1));
		assert_true(holds(map, REGION_BLOCKS, 0));
		assert_true(holds(map, 2 * REGION_BLOCKS, 3));
	}
	map = reopen_map(store, map, changed_at(clock_now(CLOCK_REALTIME) + 10 * SECOND));
	assert_true(holds(map, 0, 0));
	finish(store, map);
}

static void a_change_during_a_commit_keeps_its_write_intent(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = adopt(store, file_version);

	learn(map, 0, 1);
	learn(map, REGION_BLOCKS, 2);
	assert_true(map_freeze(map, &file_version, true));
	change(map, 0, 1);
	assert_int_equal(map_commit(map), 0);
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 0, 0));
	assert_true(holds(map, REGION_BLOCKS, 2));
	finish(store, map);
}

static uint64_t write_intents_synced_by_change(struct map *map, block_no block)
{
	uint64_t before = counter_value(COUNTER_INDEX_WRITE_INTENTS);

	change(map, block, block + 1);
	return counter_value(COUNTER_INDEX_WRITE_INTENTS) - before;
}

static void only_a_stored_digest_needs_a_write_intent(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);

	assert_int_equal(write_intents_synced_by_change(map, 1), 0);
	learn(map, 1, 7);
	assert_int_equal(write_intents_synced_by_change(map, 1), 0);
	assert_true(map_needs_renewal(map));
	/* A digest that is being committed counts as stored. */
	learn(map, 2 * REGION_BLOCKS + 1, 8);
	assert_true(map_freeze(map, &file_version, true));
	assert_int_equal(write_intents_synced_by_change(map, 2 * REGION_BLOCKS + 1), 1);
	assert_int_equal(map_commit(map), 0);
	assert_false(map_needs_renewal(map));
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 2 * REGION_BLOCKS + 1, 0));
	assert_true(holds(map, REGION_BLOCKS, 2));
	finish(store, map);
}

static void write_intents_outlive_commits_and_keep_their_expiry(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);
	nanoseconds written_at;

	assert_int_equal(write_intents_synced_by_change(map, 0), 1);
	for (int commits = 0; commits < 4; commits++) {
		learn(map, 0, 7);
		assert_true(map_freeze(map, &file_version, false));
		assert_int_equal(map_commit(map), 0);
		assert_int_equal(write_intents_synced_by_change(map, 0), 0);
	}
	written_at = clock_now(CLOCK_REALTIME);
	map_freeze(map, &file_version, false);
	assert_int_equal(map_commit(map), 0);
	map = reopen_map(store, map, changed_at(written_at));
	assert_true(holds(map, REGION_BLOCKS, 2));
	map = reopen_map(store, map, changed_at(written_at + 5 * SECOND + 1));
	assert_true(holds(map, REGION_BLOCKS, 0));
	finish(store, map);
}

static void scattered_changes_share_their_write_intents(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = adopt(store, file_version);
	struct file_version large = file_version;
	uint64_t synced = 0;

	large.size = 1000 * REGION_BLOCKS * BLOCK_BYTES;
	for (block_no region = 0; region < 1000; region++)
		learn(map, region * REGION_BLOCKS, region + 1);
	map_freeze(map, &large, true);
	assert_int_equal(map_commit(map), 0);
	for (block_no i = 0; i < 100; i++)
		synced += write_intents_synced_by_change(map, i * 37 % 100 * REGION_BLOCKS);
	assert_in_range(synced, 1, 20);
	map = reopen_map(store, map, large);
	for (block_no region = 0; region < 100; region++)
		assert_true(holds(map, region * REGION_BLOCKS, 0));
	assert_true(holds(map, 999 * REGION_BLOCKS, 1000));
	finish(store, map);
}

static void changes_that_outrun_the_commits_cost_only_their_regions(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);

	/* This changes one block in each chunk, which would take 16 MiB to record one by one. */
	for (block_no block = REGION_BLOCKS; block < 1000 * REGION_BLOCKS; block += CHUNK_BLOCKS)
		change(map, block, block + 1);
	assert_true(holds(map, 0, 1) && holds(map, REGION_BLOCKS, 0));
	commit(map);
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 0, 1) && holds(map, 2 * REGION_BLOCKS, 0));
	finish(store, map);
}

static void what_was_read_before_an_invalidation_is_not_learned(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);
	struct content content = numbered(9);
	map_id before = map_current(map);

	learn(map, 6, 6);
	assert_true(map_freeze(map, &file_version, true));
	map_invalidate(map);
	map_learn(map, before, (struct block_range){ 5, 6 }, &content);
	assert_true(holds(map, 0, 0) && holds(map, 5, 0) && holds(map, 6, 0));
	assert_int_equal(map_commit(map), 0);
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 0, 0) && holds(map, 6, 0));
	finish(store, map);
}

static void set_format(const char *path, uint32_t version)
{
	MDB_txn *transaction;
	MDB_env *env;
	MDB_dbi meta;

	assert_false(mdb_env_create(&env) || mdb_env_set_maxdbs(env, 4) ||
		     mdb_env_open(env, path, MDB_NOSUBDIR, 0600) ||
		     mdb_txn_begin(env, NULL, 0, &transaction) ||
		     mdb_dbi_open(transaction, "meta", 0, &meta) ||
		     mdb_put(transaction, meta, &(MDB_val){ 6, "format" },
			     &(MDB_val){ sizeof(version), &version }, 0) ||
		     mdb_txn_commit(transaction));
	mdb_env_close(env);
}

static void another_format_is_set_aside(void **state)
{
	AUTO_FREE char *path = must_format("%s/index.mdb", (char *)*state);
	AUTO_FREE char *aside = must_format("%s.aside", path);
	struct store *store = store_open(*state);
	struct map *map;

	finish(store, indexed_map(store));
	set_format(path, 1000);
	store = store_open(*state);
	map = adopt(store, file_version);
	assert_true(holds(map, 0, 0));
	assert_true(store_usage(store).usable);
	assert_int_equal(access(aside, F_OK), 0);
	finish(store, map);
}

static void a_record_that_could_not_be_written_is_not_adopted_again(void **state)
{
	struct store *store = store_open(*state);
	struct map *map = indexed_map(store);
	struct rlimit usual;
	int error;

	change(map, 0, 1);
	signal(SIGXFSZ, SIG_IGN);
	getrlimit(RLIMIT_FSIZE, &usual);
	setrlimit(RLIMIT_FSIZE, &(struct rlimit){ 0, usual.rlim_max });
	map_freeze(map, &file_version, true);
	error = map_commit(map);
	setrlimit(RLIMIT_FSIZE, &usual);
	assert_int_equal(error, -EIO);

	/*
	 * Another program writes to the file before the write intents expire. Only after a crash
	 * may such a change be taken for our own.
	 */
	map = reopen_map(store, map, changed_at(clock_now(CLOCK_REALTIME)));
	assert_true(holds(map, REGION_BLOCKS, 0));
	learn(map, 0, 7);
	commit(map);
	map = reopen_map(store, map, file_version);
	assert_true(holds(map, 0, 7));
	finish(store, map);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		scratch_test(random_changes_match_a_model),
		scratch_test(any_other_file_version_invalidates),
		scratch_test(a_crash_costs_only_the_region_with_a_write_intent),
		scratch_test(a_change_during_a_commit_keeps_its_write_intent),
		scratch_test(only_a_stored_digest_needs_a_write_intent),
		scratch_test(write_intents_outlive_commits_and_keep_their_expiry),
		scratch_test(scattered_changes_share_their_write_intents),
		scratch_test(changes_that_outrun_the_commits_cost_only_their_regions),
		scratch_test(what_was_read_before_an_invalidation_is_not_learned),
		scratch_test(a_record_that_could_not_be_written_is_not_adopted_again),
		scratch_test(another_format_is_set_aside),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
