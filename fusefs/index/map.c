/* The map in memory: lookups, learning and invalidation. Nothing here writes to the store. */
#include "common/stats/counters.h"
#include "index/map_internal.h"

struct map *map_open(struct store *store, struct image_key key)
{
	struct map *map = must_alloc(sizeof(*map));

	map->store = store;
	map->key = key;
	map->id = random_seed() | 1;
	map->path = must_format("%s", "");
	pthread_mutex_init(&map->writing, NULL);
	pthread_mutex_init(&map->lock, NULL);
	pthread_cond_init(&map->drained, NULL);
	return map;
}

void map_close(struct map *map)
{
	pending_clear(&map->active);
	pending_clear(&map->frozen);
	pthread_mutex_destroy(&map->writing);
	pthread_mutex_destroy(&map->lock);
	pthread_cond_destroy(&map->drained);
	free(map->path);
	free(map);
}

void map_note_work(struct map *map)
{
	ASSERT_LOCKED(&map->lock);
	if (!map->work_since)
		map->work_since = monotonic_now();
}

/* After a crash: forgets the regions that were being written, and whatever lies past the end. */
static void recover_locked(struct map *map, const struct record *record, block_no end)
{
	ASSERT_LOCKED(&map->lock);
	for (block_no first = 0; first < end; first += REGION_BLOCKS) {
		struct block_range region = { first, first + REGION_BLOCKS };

		if (write_intents_cover(&record->write_intents, region))
			pending_forget(&map->active, region);
	}
	pending_forget(&map->active, (struct block_range){ end, BLOCK_LIMIT });
	map->changed = map->durable = record->write_intents;
	map->expiry = map->durable_expiry = record->expiry;
	map_note_work(map);
}

/* Whether the file is unchanged since the record was written, but for our own marked changes. */
static bool still_holds(const struct record *record, const struct file_version *file_version)
{
	if (file_version_equal(&record->file_version, file_version))
		return true;
	/* Our own changes may have moved the ctime, but never backwards and not past the expiry. */
	return record->write_intents.changing &&
	       file_version->birth == record->file_version.birth &&
	       file_version->ctime >= record->file_version.ctime &&
	       file_version->ctime <= record->expiry;
}

bool map_adopt(struct map *map, const struct file_version *file_version, uint64_t identity)
{
	struct record record;
	int error = store_get_record(map->store, map->key, &record);
	bool touched;
	WITH_LOCK(&map->lock);

	if (error == -ENOENT)
		return false;
	map->state = RECORD_ORPHAN;
	if (error) {
		/*
		 * There may be a record whose expiry is unknown. The file's ctime is no bound on
		 * it, since a change may have been marked and never made. The time of the last
		 * write to the index is.
		 */
		map->latest_expiry = store_last_written(map->store) + WRITE_INTENT_LIFETIME;
		return false;
	}
	map->latest_expiry = record.write_intents.changing ? record.expiry : 0;
	map->has_stored_promise = record.promise;
	touched = !still_holds(&record, file_version);
	if (touched && !(identity && record.promise == identity &&
			 differs_only_in_times(&record.file_version, file_version))) {
		counter_add(COUNTER_INDEX_INVALIDATED, 1);
		return false;
	}
	map->state = RECORD_LIVE;
	map->id = record.id;
	map->known_blocks = record.known_blocks;
	map->file_version = record.file_version;
	map->promise = record.promise;
	if (record.write_intents.changing)
		recover_locked(map, &record, howmany(file_version->size, BLOCK_BYTES));
	return touched;
}

uint64_t map_promise(struct map *map)
{
	WITH_LOCK(&map->lock);

	return map->promise;
}

void map_set_promise(struct map *map, uint64_t promise)
{
	WITH_LOCK(&map->lock);

	if (promise != map->promise && map->state == RECORD_LIVE)
		map_note_work(map);
	map->promise = promise;
}

void map_note_touch(struct map *map)
{
	WITH_LOCK(&map->lock);

	map_note_work(map);
}

void map_set_path(struct map *map, const char *path)
{
	WITH_LOCK(&map->lock);

	free(map->path);
	map->path = must_format("%s", path);
}

map_id map_lookup(struct map *map, struct block_range range, struct content *contents)
{
	size_t count = range.end - range.first;
	bool decided[MAP_MAX_BLOCKS], stored;
	map_id id;

	ASSERT(count <= MAP_MAX_BLOCKS);
	memset(decided, 0, count);
	for (size_t i = 0; i < count; i++)
		contents[i].kind = CONTENT_UNKNOWN;
	pthread_mutex_lock(&map->lock);
	id = map->id;
	stored = map->state == RECORD_LIVE;
	pending_lookup(&map->active, range, decided, contents);
	if (map->frozen_id == id)
		pending_lookup(&map->frozen, range, decided, contents);
	pthread_mutex_unlock(&map->lock);
	/*
	 * Memory is read before the store, since a change leaves memory only once the store has it.
	 */
	if (stored && memchr(decided, false, count))
		store_lookup(map->store, id, range, decided, contents);
	return id;
}

map_id map_current(struct map *map)
{
	WITH_LOCK(&map->lock);

	return map->id;
}

static bool is_full_locked(const struct map *map)
{
	ASSERT_LOCKED(&map->lock);
	return map->active.bytes > IMAGE_REFUSE_BYTES || pending_total_bytes() > TOTAL_REFUSE_BYTES;
}

bool map_is_crowded(struct map *map)
{
	WITH_LOCK(&map->lock);

	return map->active.bytes > IMAGE_THROTTLE_BYTES || is_full_locked(map);
}

void map_learn(struct map *map, map_id id, struct block_range range, const struct content *contents)
{
	WITH_LOCK(&map->lock);

	if (id != map->id || is_full_locked(map))
		return;
	for (block_no block = range.first; block < range.end; block++, contents++) {
		if (contents->kind != CONTENT_UNKNOWN) {
			pending_set(&map->active, block, contents);
			map_note_work(map);
		}
	}
}

void map_invalidate_locked(struct map *map)
{
	ASSERT_LOCKED(&map->lock);
	map->id = random_seed() | 1;
	map->known_blocks = 0;
	map->durable = (struct write_intents){ 0 };
	if (map->state == RECORD_LIVE)
		map->state = RECORD_ORPHAN;
	pending_clear(&map->active);
	pthread_cond_broadcast(&map->drained);
}

void map_invalidate(struct map *map)
{
	WITH_LOCK(&map->lock);

	map_invalidate_locked(map);
}

bool map_is_empty(struct map *map)
{
	WITH_LOCK(&map->lock);

	return map->state != RECORD_LIVE && !map->active.bytes && map->frozen_id != map->id;
}

uint64_t map_stored_blocks(struct map *map)
{
	WITH_LOCK(&map->lock);

	return map->known_blocks;
}

static bool is_too_full_locked(const struct map *map)
{
	ASSERT_LOCKED(&map->lock);
	return !map->unstorable &&
	       (map->active.bytes > IMAGE_THROTTLE_BYTES ||
		(map->active.bytes > 128 * KIB && pending_total_bytes() > TOTAL_THROTTLE_BYTES));
}

void map_throttle(struct map *map)
{
	nanoseconds deadline = monotonic_now() + SECOND;
	WITH_LOCK(&map->lock);

	while (is_too_full_locked(map) && wait_until(&map->drained, &map->lock, deadline))
		;
}
