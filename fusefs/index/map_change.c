/*
 * Write-intent marks: what the map does before the file changes, so that no crash can bring back a
 * stale digest.
 *
 * A change forgets its blocks' digests in memory at once, but the store loses them only at the next
 * commit. A crash in between would leave old digests for new bytes. Syncing the index for every
 * write would be too slow, so the image's record has a write-intent bitmap, as a RAID array does. A
 * region's mark is synced before the first change to it, and after a crash every marked region is
 * forgotten. A mark is cleared no earlier than the commit that stores what was forgotten under it.
 *
 * That sync is the only wait for the store on a write's path, and three things make it rare:
 *
 * - Marks linger for a minute or two after their region's last change.
 * - A writer that keeps meeting unmarked regions gets more and more neighbours marked at once.
 * - A range that has no stored digest needs no mark.
 *
 * The price of the first two is that a crash forgets more regions.
 *
 * Our own writes also change the file version, so after a crash it cannot be compared exactly. The
 * marks therefore carry an expiry, and a ctime up to it is taken to be ours. No change waits for
 * the expiry to be renewed: a later ctime costs the image's digests, but is safe.
 */
#include "common/stats/counters.h"
#include "index/map_internal.h"

/*
 * This many waits in quick succession mark only the regions that they need. Each further wait marks
 * twice as many regions as the one before.
 */
#define FREE_WRITE_INTENT_WAITS 4
#define MAX_WRITE_INTENT_DOUBLINGS 12
/* The count of waits drops by one each time that this long passes without a wait. */
#define WRITE_INTENT_WAIT_DECAY (2 * SECOND)

/*
 * Syncs the record with the current marks and expiry. A failure invalidates the map. The caller
 * holds `writing`, but not map->lock.
 */
static void sync_write_intents_locked(struct map *map)
{
	struct draft draft;

	ASSERT_LOCKED(&map->writing);
	pthread_mutex_lock(&map->lock);
	if (map->state != RECORD_LIVE) {
		pthread_mutex_unlock(&map->lock);
		return;
	}
	map_draft_record(map, &draft);
	pthread_mutex_unlock(&map->lock);
	counter_add(COUNTER_INDEX_WRITE_INTENTS, 1);
	map_finish_batch(map, store_begin(map->store), &draft);
}

static void note_change_locked(struct map *map, const struct map_change *change)
{
	ASSERT_LOCKED(&map->lock);
	write_intents_add(&map->changed, change->range);
	write_intents_add(&map->recent, change->range);
	map->expiry = MAX(map->expiry, clock_now(CLOCK_REALTIME) + WRITE_INTENT_LIFETIME);
	map_note_work(map);
}

/* Widens a range to whole, aligned groups of `regions` regions. */
static struct block_range surrounding_regions(struct block_range range, uint64_t regions)
{
	block_no blocks = regions * REGION_BLOCKS;

	return (struct block_range){ range.first / blocks * blocks, roundup(range.end, blocks) };
}

static void mark_neighbours_locked(struct map *map, struct block_range range)
{
	nanoseconds now = monotonic_now();

	ASSERT_LOCKED(&map->lock);
	map->write_intent_waits -=
		MIN(map->write_intent_waits,
		    (now - map->write_intent_waited_at) / WRITE_INTENT_WAIT_DECAY);
	map->write_intent_waits = MIN(map->write_intent_waits + 1,
				      FREE_WRITE_INTENT_WAITS + MAX_WRITE_INTENT_DOUBLINGS);
	map->write_intent_waited_at = now;
	if (map->write_intent_waits > FREE_WRITE_INTENT_WAITS)
		write_intents_add(&map->recent,
				  surrounding_regions(range, 1U << (map->write_intent_waits -
								    FREE_WRITE_INTENT_WAITS)));
}

/*
 * Forgets a range in memory. If commits are falling behind, it forgets whole regions, which takes
 * less memory to note.
 */
static void forget_locked(struct map *map, struct block_range range)
{
	size_t bytes = map->active.bytes;
	uint64_t total = pending_total_bytes();
	bool coarse =
		bytes > IMAGE_COARSE_BYTES || (bytes > 128 * KIB && total > TOTAL_COARSE_BYTES);

	ASSERT_LOCKED(&map->lock);
	/*
	 * Forgetting cannot be refused, so if commits are stuck, only invalidating bounds the
	 * memory.
	 */
	if (bytes > IMAGE_COMMIT_BYTES && total > TOTAL_INVALIDATE_BYTES)
		map_invalidate_locked(map);
	else if (coarse && range.first < range.end &&
		 !pending_has_dropped(&map->active, range.first))
		range = surrounding_regions(range, 1);
	pending_forget(&map->active, range);
}

/* Whether a durable mark covers the range, or none is needed because nothing is stored. */
static bool is_marked_locked(const struct map *map, struct block_range range)
{
	ASSERT_LOCKED(&map->lock);
	if (map->state != RECORD_LIVE)
		return map->state == RECORD_NONE;
	return write_intents_cover(&map->durable, range);
}

static bool knows_any(const struct content *contents, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (contents[i].kind != CONTENT_UNKNOWN)
			return true;
	return false;
}

/* Whether the store may have a digest in the range, now or after the commit in progress. */
static bool may_store_digests(struct map *map, struct block_range range)
{
	size_t count = range.end - range.first;
	struct content contents[MAP_MAX_BLOCKS];
	bool decided[MAP_MAX_BLOCKS] = { 0 }, live;
	map_id id;

	if (count > MAP_MAX_BLOCKS)
		return true;
	memset(contents, 0, count * sizeof(*contents));
	pthread_mutex_lock(&map->lock);
	id = map->id;
	live = map->state == RECORD_LIVE;
	if (map->frozen_id == id)
		pending_lookup(&map->frozen, range, decided, contents);
	pthread_mutex_unlock(&map->lock);
	if (!live || knows_any(contents, count))
		return true;
	/*
	 * A digest that is forgotten only in memory would come back after a crash, so ask the store
	 * about every block.
	 */
	memset(decided, false, count);
	return store_lookup(map->store, id, range, decided, contents) || knows_any(contents, count);
}

int map_protect_change(struct map *map, const struct map_change *change, nanoseconds *not_before)
{
	bool needed;
	WITH_LOCK(&map->writing);

	pthread_mutex_lock(&map->lock);
	note_change_locked(map, change);
	needed = !is_marked_locked(map, change->range);
	if (needed && map->state == RECORD_LIVE)
		mark_neighbours_locked(map, change->range);
	pthread_mutex_unlock(&map->lock);
	if (needed)
		sync_write_intents_locked(map);
	if (!map_delete_orphan(map))
		return 0;
	WITH_LOCK(&map->lock);

	*not_before = map->latest_expiry;
	return -ESTALE;
}

bool map_begin_change(struct map *map, struct map_change *change)
{
	bool marked;

	pthread_mutex_lock(&map->lock);
	LIST_INSERT_HEAD(&map->changes, change, link);
	note_change_locked(map, change);
	forget_locked(map, change->range);
	marked = is_marked_locked(map, change->range);
	pthread_mutex_unlock(&map->lock);
	return marked || !may_store_digests(map, change->range);
}

void map_end_change(struct map *map, struct map_change *change)
{
	WITH_LOCK(&map->lock);

	LIST_REMOVE(change, link);
	note_change_locked(map, change);
}

int map_cancel_promise(struct map *map)
{
	int error = store_cancel_promises(map->store);
	WITH_LOCK(&map->lock);

	return map->has_stored_promise ? error : 0;
}

void map_disown(struct map *map)
{
	WITH_LOCK(&map->lock);

	if (map->unstorable)
		map->state = RECORD_NONE;
}

bool map_needs_renewal(struct map *map)
{
	WITH_LOCK(&map->lock);

	if (map->state != RECORD_LIVE)
		return false;
	if (!map->durable.changing)
		return map->changed.changing;
	return map->expiry - map->durable_expiry > WRITE_INTENT_LIFETIME / 2;
}

void map_renew(struct map *map)
{
	WITH_LOCK(&map->writing);

	if (map_needs_renewal(map))
		sync_write_intents_locked(map);
}
