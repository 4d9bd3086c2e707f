/* Copies blocks out of a guest's RAM just before the age at which it evicts them. */
#include "guest/internal.h"

/* The margin settles where one rescue in twenty comes too late. */
#define MADE_PER_MISSED 19

/* Hold the guest's lock, here and in the next three. */
static ticks batch_ticks(const struct guest *guest)
{
	return MIN(guest->model.age / 256, COPY_MAX_PAGES);
}

static ticks rescue_age(const struct guest *guest)
{
	const struct eviction_model *model = &guest->model;

	return model->age - model->age / 128 - (ticks)MIN(model->margin, model->age / 2.0);
}

static bool cursor_has_reached(const struct guest *guest, ticks age)
{
	const struct entry *entry;

	if (!guest->tracker.cursor || !guest->model.age || !is_rescued_from(guest) ||
	    guest->model.rescued_at_eviction)
		return false;
	entry = tracker_entry(&guest->tracker, guest->tracker.cursor);
	/* One that no scan has looked for yet holds up the rest. */
	return age_of(guest, entry) >= age &&
	       (entry->page || entry->missed_scans || age_of(guest, entry) > unscanned(guest));
}

bool rescue_is_due(struct guest *guest)
{
	return !guest->rescuing && cursor_has_reached(guest, rescue_age(guest));
}

/* Returns NULL, and ends this thread's turn, if nothing is due. */
static struct view *take_batch(struct guest *guest, struct rescue_batch *batch)
{
	struct page_tracker *tracker = &guest->tracker;
	WITH_LOCK(&guest->lock);

	batch->count = 0;
	guest->rescuing = cursor_has_reached(guest, rescue_age(guest));
	if (!guest->rescuing)
		return NULL;
	for (int steps = 0; batch->count < COPY_MAX_PAGES && steps < 1024 &&
			    cursor_has_reached(guest, rescue_age(guest) - batch_ticks(guest));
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

static void strike_out(struct rescue_batch *batch, size_t i)
{
	batch->keys[i] = batch->keys[--batch->count];
	batch->addresses[i] = batch->addresses[batch->count];
}

/* Of several guests that hold a block, the last to let go of it rescues it. */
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
				strike_out(batch, i);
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
			strike_out(batch, i);
	return before - batch->count;
}

void rescue_offer(const struct guest *guest, const struct content *content, const void *bytes)
{
	cache_offer(guest->set->cache, &content->digest, bytes,
		    (struct cache_user){ .owner = guest->owner }, ARRIVAL_RESCUED);
}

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
		strike_out(batch, i);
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

static bool take_turn(struct guest *guest)
{
	WITH_LOCK(&guest->lock);

	if (!rescue_is_due(guest))
		return false;
	guest->rescuing = true;
	return true;
}

static void rescue_due_blocks(void *argument)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(COPY_MAX_PAGES * BLOCK_BYTES);
	nanoseconds began = clock_now(CLOCK_THREAD_CPUTIME_ID);
	struct guest *guest = argument;
	struct rescue_batch batch;

	for (struct view *view; buffer.bytes && (view = take_batch(guest, &batch)); view_put(&view))
		rescue_by_age(guest, view, &batch, buffer.bytes);
	WITH_LOCK(&guest->lock);

	guest->figures.rescue_cpu += clock_now(CLOCK_THREAD_CPUTIME_ID) - began;
	/* Without a buffer the blocks stay due, for the next turn. */
	if (!buffer.bytes)
		guest->rescuing = false;
}

/* One helper at a time, so a guest whose memory is locked holds up no more than that. */
void rescue_blocks(struct guest *guest)
{
	if (take_turn(guest))
		task_call(rescue_due_blocks, guest);
}
