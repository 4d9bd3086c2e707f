/* Writing the map to the store: its record, and the commits that follow an fsync of the image. */
#include "common/stats/counters.h"
#include "index/map_internal.h"

void map_draft_record(struct map *map, struct draft *draft)
{
	struct record *record = &draft->record;

	ASSERT_LOCKED(&map->writing);
	ASSERT_LOCKED(&map->lock);
	*record = (struct record){ .id = map->id,
				   .file_version = map->file_version,
				   .expiry = map->expiry,
				   .write_intents = map->changed,
				   .promise = map->promise };
	write_intents_unite(&record->write_intents, &map->frozen_changed);
	write_intents_unite(&record->write_intents, &map->recent);
	write_intents_unite(&record->write_intents, &map->older);
	*(char *)mempcpy(draft->path, map->path, strnlen(map->path, PATH_MAX - 1)) = '\0';
	/* From here on, a change to a digest that this record does not mark waits for `writing`. */
	map->state = RECORD_LIVE;
	map->has_stored_promise |= record->promise != 0;
	write_intents_intersect(&map->durable, &record->write_intents);
	if (record->write_intents.changing)
		map->latest_expiry = MAX(map->latest_expiry, record->expiry);
}

/*
 * Commits a batch. After a failure the stored record may be stale, or may hide a later change, so
 * it is put in doubt and the map is invalidated.
 */
static int commit_record(struct map *map, struct store_batch *batch)
{
	int error = store_commit(batch);

	store_set_doubt(map->store, map->key, error);
	if (error) {
		WITH_LOCK(&map->lock);

		map->unstorable |= error != -EUCLEAN;
		map_invalidate_locked(map);
	}
	return error;
}

int map_finish_batch(struct map *map, struct store_batch *batch, struct draft *draft)
{
	int error;

	ASSERT_LOCKED(&map->writing);
	store_put_record(batch, map->key, &draft->record, draft->path);
	error = commit_record(map, batch);
	WITH_LOCK(&map->lock);

	if (!error && map->id == draft->record.id) {
		map->known_blocks = draft->record.known_blocks;
		map->durable = draft->record.write_intents;
		map->durable_expiry = draft->record.expiry;
	}
	return error;
}

/* The record cannot become live while map->lock is dropped, since that takes `writing`. */
int map_delete_orphan(struct map *map)
{
	struct store_batch *batch;
	bool orphan;
	int error;

	ASSERT_LOCKED(&map->writing);
	pthread_mutex_lock(&map->lock);
	orphan = map->state == RECORD_ORPHAN;
	pthread_mutex_unlock(&map->lock);
	if (!orphan)
		return 0;
	do {
		batch = store_begin(map->store);
		store_delete_record(batch, map->key);
		error = commit_record(map, batch);
	} while (error == -EUCLEAN);
	WITH_LOCK(&map->lock);

	if (!error)
		map->state = RECORD_NONE;
	return error;
}

static bool is_oversized_locked(const struct map *map)
{
	ASSERT_LOCKED(&map->lock);
	return map->active.bytes > IMAGE_URGENT_BYTES ||
	       (map->active.bytes > 8 * KIB && pending_total_bytes() > TOTAL_COMMIT_BYTES);
}

enum map_work map_work(struct map *map)
{
	WITH_LOCK(&map->lock);

	if (is_oversized_locked(map))
		return WORK_URGENT;
	if (map->unstorable)
		return WORK_NONE;
	if (map->state == RECORD_ORPHAN)
		return WORK_URGENT;
	if (map->work_since && monotonic_now() - map->work_since >= COMMIT_INTERVAL)
		return WORK_COMMIT;
	if (map->work_since)
		return map->active.bytes > IMAGE_COMMIT_BYTES ? WORK_LARGE : WORK_LATER;
	if (map->recent.changing || map->older.changing)
		return monotonic_now() - map->aged_at >= WRITE_INTENT_LINGER ? WORK_COMMIT
									     : WORK_LATER;
	return WORK_NONE;
}

/*
 * Drops the older generation of lingering marks if that is due, or both generations with
 * `clear_marks`. Returns whether any mark has gone.
 */
static bool age_write_intents_locked(struct map *map, bool clear_marks)
{
	bool dropped = map->older.changing || (clear_marks && map->recent.changing);

	ASSERT_LOCKED(&map->lock);
	if (!clear_marks && monotonic_now() - map->aged_at < WRITE_INTENT_LINGER)
		return false;
	map->aged_at = monotonic_now();
	map->older = clear_marks ? (struct write_intents){ 0 } : map->recent;
	map->recent = (struct write_intents){ 0 };
	return dropped;
}

static bool knows_any_block(const struct pending *pending)
{
	for (struct table_link *link = NULL; (link = table_next(&pending->chunks, link));)
		if (container_of(link, struct pending_chunk, link)->chunk.known)
			return true;
	return false;
}

bool map_freeze(struct map *map, const struct file_version *file_version, bool clear_marks)
{
	struct map_change *change;
	bool needed;
	WITH_LOCK(&map->lock);

	if (map->unstorable) {
		/* No commit will ever drain this map, and other images need the memory. */
		if (is_oversized_locked(map))
			map_invalidate_locked(map);
		return false;
	}
	needed = age_write_intents_locked(map, clear_marks) || map->work_since;
	if (map->state != RECORD_LIVE)
		needed = knows_any_block(&map->active);
	if (needed) {
		map->frozen = map->active;
		map->active = (struct pending){ 0 };
		map->frozen_id = map->id;
		map->frozen_file_version = *file_version;
		map->frozen_changed = map->changed;
	}
	pending_clear(&map->active);
	map->changed = (struct write_intents){ 0 };
	LIST_FOREACH(change, &map->changes, link)
		write_intents_add(&map->changed, change->range);
	map->work_since = 0;
	if (map->changed.changing)
		map_note_work(map);
	pthread_cond_broadcast(&map->drained);
	return needed;
}

struct progress {
	struct pending_chunk **chunks;
	size_t next_span, next_chunk;
};

/* Adds frozen changes to the batch until it is full. Returns true if none is left. */
static bool fill_batch(struct map *map, struct store_batch *batch, struct progress *progress)
{
	for (; progress->next_span < map->frozen.dropped_count; progress->next_span++) {
		struct chunk_span span = map->frozen.dropped[progress->next_span];

		if (!store_delete_chunks(batch, map->frozen_id, span.first, span.end))
			return false;
	}
	for (; progress->next_chunk < map->frozen.chunks.count; progress->next_chunk++) {
		const struct pending_chunk *entry = progress->chunks[progress->next_chunk];

		if (store_batch_is_full(batch))
			return false;
		store_merge_chunk(batch, map->frozen_id, entry->link.key, entry->touched,
				  &entry->chunk);
	}
	return true;
}

/*
 * Writes one batch, and returns 1 if there is more to write. `writing` is released between batches,
 * so that a change that needs a mark does not wait for the whole commit.
 */
static int commit_batch(struct map *map, struct progress *progress)
{
	struct store_batch *batch;
	struct draft draft;
	bool last;
	WITH_LOCK(&map->writing);

	/* Changes look for stored digests under the new ID only, so the old record must be gone. */
	if (map_delete_orphan(map) || map_current(map) != map->frozen_id)
		return 0;
	batch = store_begin(map->store);
	last = fill_batch(map, batch, progress);
	pthread_mutex_lock(&map->lock);
	if (map->id != map->frozen_id) {
		pthread_mutex_unlock(&map->lock);
		store_abandon(batch);
		return 0;
	}
	map->file_version = map->frozen_file_version;
	/*
	 * The marks are cleared in the same transaction that stores the last of the changes that
	 * they cover.
	 */
	if (last)
		map->frozen_changed = (struct write_intents){ 0 };
	map_draft_record(map, &draft);
	pthread_mutex_unlock(&map->lock);
	return map_finish_batch(map, batch, &draft) ?: !last;
}

int map_commit(struct map *map)
{
	AUTO_FREE struct pending_chunk **chunks = pending_sorted(&map->frozen);
	struct progress progress = { .chunks = chunks };
	int result = 0;

	if (map->frozen_id) {
		while ((result = commit_batch(map, &progress)) > 0)
			;
		counter_add(COUNTER_INDEX_COMMITS, !result);
	}
	pthread_mutex_lock(&map->lock);
	map->frozen_id = 0;
	map->frozen_changed = (struct write_intents){ 0 };
	pending_clear(&map->frozen);
	pthread_cond_broadcast(&map->drained);
	if (map->unstorable || result)
		result = -EIO;
	pthread_mutex_unlock(&map->lock);
	WITH_LOCK(&map->writing);

	return map_delete_orphan(map) ?: result;
}
