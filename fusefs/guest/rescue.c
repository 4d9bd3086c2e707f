/*
 * Rescue: copying a block out of a guest's RAM into the cache just before the guest evicts it.
 *
 * A cache that keeps what a guest has just read holds it twice, and one that does not would have to
 * read it from storage again after the guest evicts it. A rescue gets the block at the moment it
 * becomes worth caching, for the price of a copy and a hash.
 *
 * A guest does not announce its evictions, but it evicts in roughly the order in which it read, and
 * model.c learns the age at which it starts. The page tracker lists the blocks by age, and its
 * cursor is the oldest block that has not been considered yet:
 *
 *     oldest                                                    newest
 *     | evicted ... | rescued, held twice |  held by the guest alone |
 *                   ^ eviction age        ^ rescue age, and cursor
 *
 * After a request or a scan, the blocks that have reached the rescue age are taken in batches.
 * Those that the cache already has, or that another guest still holds, need no copy. The others are
 * copied, hashed and offered to the cache under the digest of the copy, so a page that the guest
 * has reused can never give a wrong block. The cache's admission policy may still refuse them.
 *
 * The trade-off is in the gap between the two ages. A rescue that comes too early holds a block
 * twice for longer, and one that comes too late costs a storage read. So the margin adapts: each
 * missed rescue widens it, and each successful one narrows it a little.
 *
 * Where the module's reports catch nearly all evictions as they happen, eviction.c rescues the
 * blocks at that moment, and none is rescued by its age.
 */
#include "guest/internal.h"

/*
 * The margin grows by a tick for each missed rescue, and shrinks by one for this many that are
 * made. It is therefore stable where one rescue in twenty comes too late.
 */
#define MADE_PER_MISSED 19

/* How much younger than the rescue age a block may be and still join a batch. */
static ticks batch_ticks_locked(const struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	return MIN(guest->model.age / 256, COPY_MAX_PAGES);
}

static ticks rescue_age_locked(const struct guest *guest)
{
	const struct eviction_model *model = &guest->model;

	ASSERT_LOCKED(&guest->lock);
	return model->age - model->age / 128 - (ticks)MIN(model->margin, model->age / 2.0);
}

static bool cursor_has_reached_locked(const struct guest *guest, ticks age)
{
	const struct entry *entry;

	ASSERT_LOCKED(&guest->lock);
	if (!guest->tracker.cursor || !guest->model.age || !is_rescued_from(guest) ||
	    guest->model.rescued_at_eviction)
		return false;
	entry = tracker_entry(&guest->tracker, guest->tracker.cursor);
	/* A block that no scan has looked for yet keeps the cursor waiting until one has. */
	return age_of(guest, entry) >= age &&
	       (entry->page || entry->missed_scans || age_of(guest, entry) > unscanned(guest));
}

bool rescue_is_due(struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	return !guest->rescuing && cursor_has_reached_locked(guest, rescue_age_locked(guest));
}

/*
 * Fills the batch with due blocks and moves the cursor past them. Returns a reference to the view.
 * If nothing is due, it clears guest->rescuing and returns NULL.
 */
static struct view *take_batch(struct guest *guest, struct rescue_batch *batch)
{
	struct page_tracker *tracker = &guest->tracker;
	WITH_LOCK(&guest->lock);

	batch->count = 0;
	guest->rescuing = cursor_has_reached_locked(guest, rescue_age_locked(guest));
	if (!guest->rescuing)
		return NULL;
	for (int steps = 0;
	     batch->count < COPY_MAX_PAGES && steps < 1024 &&
	     cursor_has_reached_locked(guest, rescue_age_locked(guest) - batch_ticks_locked(guest));
	     steps++) {
		struct entry *entry = tracker_entry(tracker, tracker->cursor);

		if (entry->page && !entry->rescue_tried) {
			batch->keys[batch->count] = entry->key;
			batch->addresses[batch->count++] = (uint64_t)entry->page * BLOCK_BYTES;
		}
		entry->rescue_tried = entry->page != 0;
		tracker->cursor = entry->newer;
	}
	return view_get(guest);
}

static void drop_from_batch(struct rescue_batch *batch, size_t i)
{
	batch->keys[i] = batch->keys[--batch->count];
	batch->addresses[i] = batch->addresses[batch->count];
}

/* Drops the blocks that another guest holds and has yet to rescue: the last holder does it. */
static void leave_to_others(const struct guest *guest, struct rescue_batch *batch)
{
	struct guest *others[MAX_HOLDER];
	WITH_READ_LOCK(&guest->set->lock);
	size_t count = guests_with_keys(guest->set, batch->keys, batch->count, others);

	while (count--) {
		struct guest *other = others[count];

		if (other == guest || !other->holds)
			continue;
		WITH_LOCK(&other->lock);

		for (size_t i = batch->count; i--;) {
			entry_id id = tracker_find_key(&other->tracker, batch->keys[i]);
			const struct entry *entry = id ? tracker_entry(&other->tracker, id) : NULL;

			if (entry && entry->page && !entry->rescue_tried && !entry->refuted)
				drop_from_batch(batch, i);
		}
	}
}

size_t rescue_select(const struct guest *guest, struct rescue_batch *batch)
{
	size_t before;

	leave_to_others(guest, batch);
	before = batch->count;
	for (size_t i = batch->count; i--;)
		if (cache_hint(guest->set->cache, batch->keys[i], HINT_RESCUED))
			drop_from_batch(batch, i);
	return before - batch->count;
}

void rescue_offer(const struct guest *guest, const struct content *content, const void *bytes)
{
	cache_offer(guest->set->cache, &content->digest, bytes,
		    (struct cache_user){ .owner = guest->owner }, ARRIVAL_RESCUED);
}

/* Rescues one batch, and adjusts the margin by the blocks that were no longer there. */
static void rescue_by_age(struct guest *guest, struct view *view, struct rescue_batch *batch,
			  uint8_t *bytes)
{
	struct content contents[COPY_MAX_PAGES];
	size_t made = rescue_select(guest, batch);

	made += batch->count;
	view_copy(view, batch->addresses, batch->count, bytes, contents);
	for (size_t i = batch->count; i--;) {
		if (!content_has_key(&contents[i], batch->keys[i]))
			continue;
		rescue_offer(guest, &contents[i], bytes + i * BLOCK_BYTES);
		drop_from_batch(batch, i);
	}
	made -= batch->count;
	WITH_LOCK(&guest->lock);

	for (size_t i = 0; i < batch->count; i++)
		tracking_refute(guest, batch->keys[i], batch->addresses[i] / BLOCK_BYTES);
	guest->figures.rescues_made += made;
	guest->figures.rescues_missed += batch->count;
	guest->model.margin += (double)batch->count - (double)made / MADE_PER_MISSED;
	guest->model.margin = MAX(0, MIN(guest->model.margin, guest->model.age / 2.0));
}

/* Sets guest->rescuing if a rescue is due, and returns whether it did. */
static bool take_turn(struct guest *guest)
{
	WITH_LOCK(&guest->lock);

	if (!rescue_is_due(guest))
		return false;
	guest->rescuing = true;
	return true;
}

/* Ends the turn and returns true if the guest's traffic has made its next scan due. */
static bool give_way_to_scan(struct guest *guest)
{
	WITH_LOCK(&guest->lock);
	bool due = guest->model.now - guest->model.scan_began >= scan_step(guest);

	guest->rescuing = !due;
	return due;
}

static void rescue_due_blocks(struct guest *guest, bool on_scan_thread)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(COPY_MAX_PAGES * BLOCK_BYTES);
	nanoseconds began = clock_now(CLOCK_THREAD_CPUTIME_ID);
	struct rescue_batch batch;

	for (struct view *view; buffer.bytes && !(on_scan_thread && give_way_to_scan(guest)) &&
				(view = take_batch(guest, &batch));
	     view_put(&view))
		rescue_by_age(guest, view, &batch, buffer.bytes);
	WITH_LOCK(&guest->lock);

	guest->figures.rescue_cpu += clock_now(CLOCK_THREAD_CPUTIME_ID) - began;
	/* Without a buffer the blocks stay due, for the next turn. */
	if (!buffer.bytes)
		guest->rescuing = false;
}

static void rescue_for_request(void *guest)
{
	rescue_due_blocks(guest, false);
}

/* Only one thread at a time rescues from a guest, so its locked memory can block only one. */
void rescue_blocks(struct guest *guest)
{
	if (take_turn(guest))
		task_call(rescue_for_request, guest);
}

void rescue_between_scans(struct guest *guest)
{
	if (take_turn(guest))
		rescue_due_blocks(guest, true);
}
