/*
 * Enters the blocks of each request in its guest's page tracker, records the blocks that leave the
 * guest, and keeps the trackers within their share of the cache's memory.
 */
#include "guest/internal.h"

#define FINGERPRINT_BYTES 256

/*
 * A block that starts with zeros has the same fingerprint as a zeroed page, so it could be found
 * only by hashing all of those. Such blocks are not tracked.
 */
static bool is_findable(const void *block)
{
	return memcmp(block, zero_block, FINGERPRINT_BYTES) != 0;
}

void request_begin(struct guest_set *set, pid_t thread, struct request_context *context)
{
	struct guest *guest = thread > 0 ? guest_of_thread(set, thread) : NULL;
	nanoseconds now = monotonic_now();

	context->set = set;
	context->guest = guest;
	context->began = now;
	context->first_block = 0;
	context->owner = guest ? guest->owner : NO_OWNER;
	context->tracked = guest && set->scan != SCAN_OFF && now >= guest->ignored_until;
	context->keeps = context->tracked && guest->holds && now >= guest->shared_until &&
			 set->policy == POLICY_RESCUE && cache_is_full(set->cache);
	if (context->tracked)
		guest->requests_begun++;
	context->page_count = context->ticks = context->handed_count = context->replaced_count = 0;
}

pid_t request_process(const struct request_context *context)
{
	return context->guest ? context->guest->pid : 0;
}

bool request_will_keep(const struct request_context *context, const void *block)
{
	return context->keeps && is_findable(block);
}

void request_note_block(struct request_context *context, uint64_t number,
			const struct content *content, const void *block, bool uncached)
{
	uint64_t index = number - context->first_block;

	if (!context->tracked)
		return;
	context->ticks++;
	if (content->kind == CONTENT_DATA && is_findable(block))
		context->handed[context->handed_count++] = (struct handed_block){
			digest_key(&content->digest),
			(uint32_t)page_fingerprint(block),
			uncached,
			index < context->page_count ? context->pages[index] : 0,
		};
}

void request_note_replaced(struct request_context *context, const struct content *content)
{
	if (content->kind == CONTENT_DATA)
		context->replaced[context->replaced_count++] = digest_key(&content->digest);
}

void tracking_end_pending(struct guest *guest, const struct entry *entry)
{
	struct eviction_model *model = &guest->model;

	ASSERT_LOCKED(&guest->lock);
	if (!is_pending(entry))
		return;
	model->pending--;
	model->pending_before -= age_of(guest, entry) > model->now - model->scan_began;
}

static void remove_entry_locked(struct guest *guest, entry_id id)
{
	tracking_end_pending(guest, tracker_entry(&guest->tracker, id));
	tracker_remove(&guest->tracker, id);
}

/* Drops the oldest entry, for lack of room. */
static void forget_oldest_locked(struct guest *guest)
{
	const struct entry *entry = tracker_entry(&guest->tracker, guest->tracker.oldest);

	ASSERT_LOCKED(&guest->lock);
	if (entry->page)
		cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
	guest->model.trimmed += !entry->rescue_tried && !entry->missed_scans;
	remove_entry_locked(guest, guest->tracker.oldest);
}

static void note_loss_locked(struct guest *guest, const struct entry *entry)
{
	guest->figures.rescues_missed += !entry->rescue_tried && is_rescued_from(guest);
	survival_note_lost(&guest->view->survival, age_of(guest, entry));
	model_note_departure(guest, entry);
	/* If a rescue was tried, it has already given the cache its hint. */
	if (!entry->rescue_tried)
		cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
}

void tracking_evict(struct guest *guest, entry_id id)
{
	ASSERT_LOCKED(&guest->lock);
	note_loss_locked(guest, tracker_entry(&guest->tracker, id));
	remove_entry_locked(guest, id);
}

void tracking_lose(struct guest *guest, entry_id id, bool may_remove)
{
	struct entry *entry = tracker_entry(&guest->tracker, id);

	ASSERT_LOCKED(&guest->lock);
	note_loss_locked(guest, entry);
	if (entry->rescue_tried && may_remove) {
		remove_entry_locked(guest, id);
		return;
	}
	/*
	 * The guest may only have moved the block, or the page may have been a second copy of it.
	 * So the entry stays for a while, and scans can find it again by its fingerprint.
	 */
	entry->missed_scans = 1;
	entry->refuted = false;
	tracker_set_page(&guest->tracker, id, 0);
}

void page_list_clear(struct page_list *list, struct cache *cache)
{
	cache_refund(cache, list->capacity * sizeof(page_no));
	free(list->pages);
	*list = (struct page_list){ 0 };
}

/* A page that does not fit in the list is left to the search. */
void tracking_vacate(struct guest *guest, page_no page)
{
	struct page_list *list = &guest->view->vacated;

	ASSERT_LOCKED(&guest->lock);
	if (list->count == list->capacity) {
		uint32_t more = list->capacity / 4 + 64;

		if (list->count >= guest->tracker.count ||
		    !cache_charge(guest->set->cache, more * sizeof(page_no)))
			return;
		list->capacity += more;
		list->pages = must_realloc(list->pages, list->capacity * sizeof(page_no));
	}
	list->pages[list->count++] = page;
}

void tracking_refute(struct guest *guest, block_key key, page_no page)
{
	entry_id id = tracker_find_key(&guest->tracker, key);

	ASSERT_LOCKED(&guest->lock);
	/* The entry keeps its page, so that the scan that inspects it counts the loss. */
	if (id && tracker_entry(&guest->tracker, id)->page == page)
		tracker_entry(&guest->tracker, id)->refuted = true;
}

/*
 * Handles a tracked block that is handed again, which usually means that the guest evicted it and
 * no scan has noticed.
 */
static void note_reread_locked(struct guest *guest, entry_id id, page_no new_page)
{
	const struct entry *entry = tracker_entry(&guest->tracker, id);
	struct eviction_model *model = &guest->model;

	/* A young block is also handed again when the guest copies a file; that is no eviction. */
	if (!entry->missed_scans && model->age && age_of(guest, entry) >= model->age / 2)
		model_note_departure(guest, entry);
	if (entry->page) {
		model->rereads++;
		if (!new_page)
			tracking_vacate(guest, entry->page);
		tracker_set_page(&guest->tracker, id, 0);
	} else if (!entry->missed_scans) {
		model->unfound += age_of(guest, entry) <= unscanned(guest);
		tracking_end_pending(guest, entry);
	}
	tracker_make_newest(&guest->tracker, id);
}

/* Makes a block the tracker's newest entry. Returns false if there is no memory for it. */
static bool enter_locked(struct guest *guest, const struct handed_block *block)
{
	struct page_tracker *tracker = &guest->tracker;
	struct eviction_model *model = &guest->model;
	entry_id id = block->page ? tracker_find_page(tracker, block->page) : 0;
	struct entry *entry;

	ASSERT_LOCKED(&guest->lock);
	/* Reads have dealt with the page's old block in request_locate(), but writes have not. */
	if (id && tracker_entry(tracker, id)->key != block->key)
		tracking_evict(guest, id);
	id = tracker_find_key(tracker, block->key);
	if (id) {
		note_reread_locked(guest, id, block->page);
	} else {
		/* Only a guest that outruns its scans gets entries for twice its RAM. */
		if (tracker->count > 2 * guest->figures.ram_bytes / BLOCK_BYTES)
			forget_oldest_locked(guest);
		id = tracker_add(tracker, block->key, block->fingerprint);
		if (!id)
			return false;
	}
	entry = tracker_entry(tracker, id);
	entry->handed_at = model->now++;
	entry->pass = model->pass % PASS_MODULUS;
	entry->uncached = block->uncached;
	entry->missed_scans = entry->rescue_tried = entry->refuted = entry->merged = 0;
	model->entered++;
	if (block->page) {
		tracker_set_page(tracker, id, block->page);
		if (is_trusted(guest))
			cache_hint(guest->set->cache, block->key, HINT_HELD);
	} else {
		model->unplaced++;
		model->pending++;
	}
	return true;
}

bool tracking_trim(struct guest_set *set)
{
	struct guest *largest = NULL;
	uint32_t max = 0;
	WITH_READ_LOCK(&set->lock);

	FOR_EACH_GUEST(guest, set) {
		WITH_LOCK(&guest->lock);

		if (guest->tracker.count > max) {
			max = guest->tracker.count;
			largest = guest;
		}
	}
	if (!largest)
		return false;
	WITH_LOCK(&largest->lock);

	if (largest->view)
		page_list_clear(&largest->view->vacated, set->cache);
	for (uint32_t left = MIN(max / 16 + 1, 4096); left && largest->tracker.count; left--)
		forget_oldest_locked(largest);
	return true;
}

/*
 * Enters the request's blocks from index `done` on. Returns the index at which memory ran out, or
 * their count.
 */
static size_t record(const struct request_context *context, size_t done)
{
	struct guest *guest = context->guest;
	WITH_LOCK(&guest->lock);

	if (!guest->view)
		return context->handed_count;
	while (done < context->handed_count && enter_locked(guest, &context->handed[done]))
		done++;
	return done;
}

/*
 * Stops tracking the blocks that a write has replaced. They are not worth rescuing, and their
 * disappearance from RAM must not be counted as evictions.
 */
static void record_replaced(const struct request_context *context)
{
	struct guest *guest = context->guest;
	WITH_LOCK(&guest->lock);

	for (size_t i = 0; i < context->replaced_count; i++) {
		entry_id id = tracker_find_key(&guest->tracker, context->replaced[i]);

		if (!id)
			continue;
		/* The new contents are most often in the same page. */
		if (tracker_entry(&guest->tracker, id)->page && !context->page_count)
			tracking_vacate(guest, tracker_entry(&guest->tracker, id)->page);
		remove_entry_locked(guest, id);
	}
}

/*
 * Advances the guest's clock for the blocks that got no entry, and schedules a scan. Returns
 * whether a rescue is due.
 */
static bool advance(struct guest *guest, ticks untracked)
{
	struct eviction_model *model = &guest->model;
	WITH_LOCK(&guest->lock);

	if (!guest->view)
		return false;
	model->now += untracked;
	model->active_at = monotonic_now();
	model->active_since = model->active_since ?: model->active_at;
	model_check_overdue(guest);
	schedule_scan(guest);
	return rescue_is_due(guest);
}

static void record_request(const struct request_context *context)
{
	struct guest *guest = context->guest;
	size_t done;

	if (context->replaced_count)
		record_replaced(context);
	done = record(context, 0);
	for (int tries = 0; done < context->handed_count && tries < 8 &&
			    cache_is_crowded(context->set->cache) && tracking_trim(context->set);
	     tries++)
		done = record(context, done);
	if (advance(guest, context->ticks - done))
		rescue_blocks(guest);
}

void request_end(struct request_context *context)
{
	CLEANUP(guest_put) struct guest *guest = context->guest;

	if (context->ticks && view_discover(guest))
		record_request(context);
	if (context->tracked)
		guest->requests_ended++;
}
