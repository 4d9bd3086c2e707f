/* The map and the store: marks before a change, and commits after an fsync. */
#include "common/counters.h"
#include "index/map_state.h"

/* A record as it is about to be written. */
struct draft {
	struct record record;
	char path[PATH_MAX];
};

static void draft_record(struct map *map, struct draft *draft)
{
	struct record *record = &draft->record;

	*record = (struct record){
		.id = map->id, .stamp = map->stamp, .expiry = map->expiry, .marks = map->changed
	};
	marks_unite(&record->marks, &map->frozen_changed);
	marks_unite(&record->marks, &map->recent);
	marks_unite(&record->marks, &map->older);
	*(char *)mempcpy(draft->path, map->path, strnlen(map->path, PATH_MAX - 1)) = '\0';
	/* From here on, a change that this record does not cover waits for `writing`. */
	map->state = RECORD_LIVE;
	marks_intersect(&map->durable, &record->marks);
	if (record->marks.changing)
		map->latest_expiry = MAX(map->latest_expiry, record->expiry);
}

/* A failed write leaves a record that may be stale, or that would hide a later change. */
static int commit_record(struct map *map, struct store_batch *batch)
{
	int error = store_commit(batch);

	store_set_doubt(map->store, map->key, error);
	if (error) {
		WITH_LOCK(&map->lock);

		map->unstorable |= error != -EUCLEAN;
		map_void_locked(map);
	}
	return error;
}

/* Ends a batch with its record. Hold `writing`. */
static int finish_batch(struct map *map, struct store_batch *batch, struct draft *draft)
{
	int error;

	store_put_record(batch, map->key, &draft->record, draft->path);
	error = commit_record(map, batch);
	WITH_LOCK(&map->lock);

	if (!error && map->id == draft->record.id) {
		map->known_blocks = draft->record.known_blocks;
		map->durable = draft->record.marks;
		map->durable_expiry = draft->record.expiry;
	}
	return error;
}

/* Hold `writing`. */
static void write_marks(struct map *map)
{
	struct draft draft;

	pthread_mutex_lock(&map->lock);
	if (map->state != RECORD_LIVE) {
		pthread_mutex_unlock(&map->lock);
		return;
	}
	draft_record(map, &draft);
	pthread_mutex_unlock(&map->lock);
	counter_add(COUNTER_INDEX_MARKS, 1);
	finish_batch(map, store_begin(map->store), &draft);
}

/* Hold `writing`, which keeps an orphan an orphan. */
static int delete_orphan(struct map *map)
{
	struct store_batch *batch;
	bool orphan;
	int error;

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

static void note_change(struct map *map, const struct map_change *change)
{
	marks_add(&map->changed, change->range);
	marks_add(&map->recent, change->range);
	map->expiry = MAX(map->expiry, clock_now(CLOCK_REALTIME) + MARK_LIFETIME);
	map_note_work(map);
}

/* Whether a crash in the middle of this change would leave no stale digest. Hold `lock`. */
static bool is_protected(const struct map *map, const struct map_change *change)
{
	if (map->state != RECORD_LIVE)
		return map->state == RECORD_NONE;
	return marks_cover(&map->durable, change->range) &&
	       clock_now(CLOCK_REALTIME) + MARK_MARGIN < map->durable_expiry;
}

static int protect(struct map *map, const struct map_change *change, nanoseconds *not_before)
{
	bool needed;
	WITH_LOCK(&map->writing);

	pthread_mutex_lock(&map->lock);
	note_change(map, change);
	needed = !is_protected(map, change);
	pthread_mutex_unlock(&map->lock);
	if (needed)
		write_marks(map);
	if (!delete_orphan(map))
		return 0;
	WITH_LOCK(&map->lock);

	*not_before = map->latest_expiry;
	return -ESTALE;
}

int map_begin_change(struct map *map, struct map_change *change, nanoseconds *not_before)
{
	bool ready;

	pthread_mutex_lock(&map->lock);
	LIST_INSERT_HEAD(&map->changes, change, link);
	note_change(map, change);
	/* Forgetting cannot be refused, so where commits are stuck it all goes. */
	if (map->active.bytes > IMAGE_COMMIT_BYTES && pending_total_bytes() > TOTAL_VOID_BYTES)
		map_void_locked(map);
	pending_forget(&map->active, change->range);
	ready = is_protected(map, change);
	pthread_mutex_unlock(&map->lock);
	return ready ? 0 : protect(map, change, not_before);
}

void map_end_change(struct map *map, struct map_change *change)
{
	WITH_LOCK(&map->lock);

	LIST_REMOVE(change, link);
	note_change(map, change);
}

void map_disown(struct map *map)
{
	WITH_LOCK(&map->lock);

	if (map->unstorable)
		map->state = RECORD_NONE;
}

static bool is_oversized(const struct map *map)
{
	return map->active.bytes > IMAGE_COMMIT_BYTES ||
	       (map->active.bytes > 8 * KIB && pending_total_bytes() > TOTAL_COMMIT_BYTES);
}

enum map_work map_work(struct map *map)
{
	nanoseconds now = clock_now(CLOCK_REALTIME);
	WITH_LOCK(&map->lock);

	if (is_oversized(map))
		return WORK_URGENT;
	if (map->unstorable)
		return WORK_NONE;
	if (map->state == RECORD_ORPHAN)
		return WORK_URGENT;
	if (map->durable.changing && map->durable_expiry < now + MARK_LIFETIME / 2 &&
	    map->expiry > now + MARK_LIFETIME - SECOND)
		return WORK_RENEW;
	if (!map->work_since)
		return WORK_NONE;
	return monotonic_now() - map->work_since >= COMMIT_INTERVAL ? WORK_COMMIT : WORK_LATER;
}

void map_renew(struct map *map)
{
	WITH_LOCK(&map->writing);

	write_marks(map);
}

static void age_marks(struct map *map, bool settle)
{
	if (!settle && monotonic_now() - map->aged_at < COMMIT_INTERVAL)
		return;
	map->aged_at = monotonic_now();
	map->older = settle ? (struct marks){ 0 } : map->recent;
	map->recent = (struct marks){ 0 };
}

static bool teaches_anything(const struct pending *pending)
{
	for (struct table_link *link = NULL; (link = table_next(&pending->chunks, link));)
		if (container_of(link, struct pending_chunk, link)->chunk.known)
			return true;
	return false;
}

bool map_freeze(struct map *map, const struct stamp *stamp, bool settle)
{
	struct map_change *change;
	bool needed;
	WITH_LOCK(&map->lock);

	if (map->unstorable) {
		/* Nothing will ever drain it, and other images need the memory. */
		if (is_oversized(map))
			map_void_locked(map);
		return false;
	}
	if (map->state == RECORD_LIVE)
		needed = map->work_since;
	else
		needed = teaches_anything(&map->active);
	age_marks(map, settle);
	if (needed) {
		map->frozen = map->active;
		map->active = (struct pending){ 0 };
		map->frozen_id = map->id;
		map->frozen_stamp = *stamp;
		map->frozen_changed = map->changed;
	}
	pending_clear(&map->active);
	map->changed = (struct marks){ 0 };
	LIST_FOREACH(change, &map->changes, link)
		marks_add(&map->changed, change->range);
	map->work_since = 0;
	if (map->changed.changing || map->recent.changing || map->older.changing)
		map_note_work(map);
	pthread_cond_broadcast(&map->drained);
	return needed;
}

struct progress {
	struct pending_chunk **chunks;
	size_t next_span, next_chunk;
};

/* Returns whether that was the last of the frozen changes. */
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

/* Returns 1 while there is more to write. Marks may be written between two batches. */
static int commit_batch(struct map *map, struct progress *progress)
{
	struct store_batch *batch;
	struct draft draft;
	bool last;
	WITH_LOCK(&map->writing);

	if (map_current(map) != map->frozen_id)
		return 0;
	batch = store_begin(map->store);
	last = fill_batch(map, batch, progress);
	pthread_mutex_lock(&map->lock);
	if (map->id != map->frozen_id) {
		pthread_mutex_unlock(&map->lock);
		store_abandon(batch);
		return 0;
	}
	map->stamp = map->frozen_stamp;
	/* The marks go in the same transaction as the last of the forgetting that they stood for.
	 */
	if (last)
		map->frozen_changed = (struct marks){ 0 };
	draft_record(map, &draft);
	pthread_mutex_unlock(&map->lock);
	return finish_batch(map, batch, &draft) ?: !last;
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
	map->frozen_changed = (struct marks){ 0 };
	pending_clear(&map->frozen);
	pthread_cond_broadcast(&map->drained);
	if (map->unstorable || result)
		result = -EIO;
	pthread_mutex_unlock(&map->lock);
	WITH_LOCK(&map->writing);

	return delete_orphan(map) ?: result;
}
