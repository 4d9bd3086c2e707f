/* Enters what each request hands to a guest in its ledger, and keeps the ledgers within bounds. */
#include "guest/internal.h"

#define FINGERPRINT_BYTES 256

/* A block that starts like a free page could be found only by hashing all of those. */
static bool is_findable(const void *block)
{
	return memcmp(block, zero_block, FINGERPRINT_BYTES) != 0;
}

void visit_begin(struct guest_set *set, pid_t thread, struct visit *visit)
{
	struct guest *guest = thread > 0 ? guest_of_thread(set, thread) : NULL;
	nanoseconds now = monotonic_now();

	visit->set = set;
	visit->guest = guest;
	visit->began = now;
	visit->first_block = 0;
	visit->owner = guest ? guest->owner : NO_OWNER;
	visit->tracked = guest && set->scan != SCAN_OFF && now >= guest->ignored_until;
	visit->keeps = visit->tracked && guest->holds && now >= guest->shared_until &&
		       set->policy == POLICY_RESCUE && cache_is_full(set->cache);
	if (visit->tracked)
		guest->visits_begun++;
	visit->page_count = visit->ticks = visit->handed_count = visit->replaced_count = 0;
}

pid_t visit_process(const struct visit *visit)
{
	return visit->guest ? visit->guest->pid : 0;
}

bool visit_will_keep(const struct visit *visit, const void *block)
{
	return visit->keeps && is_findable(block);
}

void visit_hand(struct visit *visit, uint64_t number, const struct content *content,
		const void *block)
{
	uint64_t place = number - visit->first_block;

	if (!visit->tracked)
		return;
	visit->ticks++;
	if (content->kind == CONTENT_DATA && is_findable(block))
		visit->handed[visit->handed_count++] = (struct handed_block){
			digest_key(&content->digest),
			(uint32_t)page_fingerprint(block),
			place < visit->page_count ? visit->pages[place] : 0,
		};
}

void visit_replace(struct visit *visit, const struct content *content)
{
	if (content->kind == CONTENT_DATA)
		visit->replaced[visit->replaced_count++] = digest_key(&content->digest);
}

void tracking_end_pending(struct guest *guest, const struct entry *entry)
{
	struct habits *habits = &guest->habits;

	if (!is_pending(entry))
		return;
	habits->pending--;
	habits->pending_before -= age_of(guest, entry) > habits->now - habits->scan_began;
}

static void remove_entry(struct guest *guest, entry_id id)
{
	tracking_end_pending(guest, ledger_entry(&guest->ledger, id));
	ledger_remove(&guest->ledger, id);
}

/* Drops the oldest entry, for lack of room. */
static void forget_oldest(struct guest *guest)
{
	const struct entry *entry = ledger_entry(&guest->ledger, guest->ledger.oldest);

	if (entry->page)
		cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
	guest->habits.trimmed += !entry->settled && !entry->strikes;
	remove_entry(guest, guest->ledger.oldest);
}

static void note_loss(struct guest *guest, const struct entry *entry)
{
	guest->figures.rescues_missed += !entry->settled && is_rescued_from(guest);
	survival_note_lost(&guest->view->survival, age_of(guest, entry));
	model_note_departure(guest, entry);
	/* A rescue has told the cache already. */
	if (!entry->settled)
		cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
}

void tracking_evict(struct guest *guest, entry_id id)
{
	note_loss(guest, ledger_entry(&guest->ledger, id));
	remove_entry(guest, id);
}

void tracking_lose(struct guest *guest, entry_id id, bool may_remove)
{
	struct entry *entry = ledger_entry(&guest->ledger, id);

	note_loss(guest, entry);
	if (entry->settled && may_remove) {
		remove_entry(guest, id);
		return;
	}
	/* The guest may only have moved it, or we had found a copy, so it stays findable a while.
	 */
	entry->strikes = 1;
	entry->refuted = false;
	ledger_place(&guest->ledger, id, 0);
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

	if (list->count == list->capacity) {
		uint32_t more = list->capacity / 4 + 64;

		if (list->count >= guest->ledger.count ||
		    !cache_charge(guest->set->cache, more * sizeof(page_no)))
			return;
		list->capacity += more;
		list->pages = must_realloc(list->pages, list->capacity * sizeof(page_no));
	}
	list->pages[list->count++] = page;
}

void tracking_refute(struct guest *guest, block_key key, page_no page)
{
	entry_id id = ledger_find_key(&guest->ledger, key);

	/* The page stays on the books, so that the next scan counts the loss. */
	if (id && ledger_entry(&guest->ledger, id)->page == page)
		ledger_entry(&guest->ledger, id)->refuted = true;
}

/* A guest that reads a tracked block again has evicted it, and no scan has seen that. */
static void note_reread(struct guest *guest, entry_id id, page_no new_page)
{
	const struct entry *entry = ledger_entry(&guest->ledger, id);
	struct habits *habits = &guest->habits;

	/* A young block comes again when the guest copies a file, and has not left. */
	if (!entry->strikes && habits->age && age_of(guest, entry) >= habits->age / 2)
		model_note_departure(guest, entry);
	if (entry->page) {
		habits->rereads++;
		if (!new_page)
			tracking_vacate(guest, entry->page);
		ledger_place(&guest->ledger, id, 0);
	} else if (!entry->strikes) {
		habits->unfound += age_of(guest, entry) <= unscanned(guest);
		tracking_end_pending(guest, entry);
	}
	ledger_make_newest(&guest->ledger, id);
}

static bool enter(struct guest *guest, const struct handed_block *block)
{
	struct ledger *ledger = &guest->ledger;
	struct habits *habits = &guest->habits;
	entry_id id = block->page ? ledger_find_page(ledger, block->page) : 0;
	struct entry *entry;

	/* A write is the first sign that its page has been reused. */
	if (id && ledger_entry(ledger, id)->key != block->key)
		tracking_evict(guest, id);
	id = ledger_find_key(ledger, block->key);
	if (id) {
		note_reread(guest, id, block->page);
	} else {
		/* Only a guest that outruns its scans gets this far. */
		if (ledger->count > 2 * guest->figures.ram_bytes / BLOCK_BYTES)
			forget_oldest(guest);
		id = ledger_add(ledger, block->key, block->fingerprint);
		if (!id)
			return false;
	}
	entry = ledger_entry(ledger, id);
	entry->handed_at = habits->now++;
	entry->pass = habits->pass;
	entry->strikes = entry->settled = entry->refuted = entry->merged = 0;
	habits->entered++;
	if (block->page) {
		ledger_place(ledger, id, block->page);
		if (is_trusted(guest))
			cache_hint(guest->set->cache, block->key, HINT_HELD);
	} else {
		habits->unplaced++;
		habits->pending++;
	}
	return true;
}

bool tracking_trim(struct guest_set *set)
{
	struct guest *largest = NULL;
	uint32_t most = 0;
	WITH_READ_LOCK(&set->lock);

	FOR_EACH_GUEST(guest, set) {
		WITH_LOCK(&guest->lock);

		if (guest->ledger.count > most) {
			most = guest->ledger.count;
			largest = guest;
		}
	}
	if (!largest)
		return false;
	WITH_LOCK(&largest->lock);

	if (largest->view)
		page_list_clear(&largest->view->vacated, set->cache);
	for (uint32_t left = MIN(most / 16 + 1, 4096); left && largest->ledger.count; left--)
		forget_oldest(largest);
	return true;
}

/* Returns how many of the blocks have been entered, counting `done`. */
static size_t record(const struct visit *visit, size_t done)
{
	struct guest *guest = visit->guest;
	WITH_LOCK(&guest->lock);

	if (!guest->view)
		return visit->handed_count;
	while (done < visit->handed_count && enter(guest, &visit->handed[done]))
		done++;
	return done;
}

/* Whatever was overwritten is not worth a rescue, and its loss says nothing of evictions. */
static void record_replaced(const struct visit *visit)
{
	struct guest *guest = visit->guest;
	WITH_LOCK(&guest->lock);

	for (size_t i = 0; i < visit->replaced_count; i++) {
		entry_id id = ledger_find_key(&guest->ledger, visit->replaced[i]);

		if (!id)
			continue;
		/* The new contents are most often in the same page. */
		if (ledger_entry(&guest->ledger, id)->page && !visit->page_count)
			tracking_vacate(guest, ledger_entry(&guest->ledger, id)->page);
		remove_entry(guest, id);
	}
}

/* Returns whether a rescue is due. */
static bool advance(struct guest *guest, ticks untracked)
{
	struct habits *habits = &guest->habits;
	WITH_LOCK(&guest->lock);

	if (!guest->view)
		return false;
	habits->now += untracked;
	habits->active_at = monotonic_now();
	habits->active_since = habits->active_since ?: habits->active_at;
	model_check_overdue(guest);
	schedule_scan(guest);
	return rescue_is_due(guest);
}

static void record_visit(const struct visit *visit)
{
	struct guest *guest = visit->guest;
	size_t done;

	if (visit->replaced_count)
		record_replaced(visit);
	done = record(visit, 0);
	for (int tries = 0; done < visit->handed_count && tries < 8 &&
			    cache_is_crowded(visit->set->cache) && tracking_trim(visit->set);
	     tries++)
		done = record(visit, done);
	if (advance(guest, visit->ticks - done))
		rescue_blocks(guest);
}

void visit_end(struct visit *visit)
{
	CLEANUP(guest_put) struct guest *guest = visit->guest;

	if (visit->ticks && view_discover(guest))
		record_visit(visit);
	if (visit->tracked)
		guest->visits_ended++;
}
