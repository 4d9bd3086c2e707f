/* Enters what each request hands to a guest in its ledger, and keeps the ledgers within bounds. */
#include "guest/state.h"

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
	visit->owner = guest ? guest->owner : NO_OWNER;
	visit->tracked = guest && set->scan != SCAN_OFF && now >= guest->ignored_until;
	visit->keeps = visit->tracked && guest->holds && now >= guest->shared_until &&
		       set->policy == POLICY_RESCUE && cache_is_full(set->cache);
	visit->ticks = visit->handed_count = visit->replaced_count = 0;
}

pid_t visit_process(const struct visit *visit)
{
	return visit->guest ? visit->guest->pid : 0;
}

bool visit_will_keep(const struct visit *visit, const void *block)
{
	return visit->keeps && is_findable(block);
}

void visit_hand(struct visit *visit, const struct content *content, const void *block)
{
	if (!visit->tracked)
		return;
	visit->ticks++;
	if (content->kind == CONTENT_DATA && is_findable(block))
		visit->handed[visit->handed_count++] = (struct handed_block){
			digest_key(&content->digest),
			(uint32_t)page_fingerprint(block),
		};
}

void visit_replace(struct visit *visit, const struct content *content)
{
	if (content->kind == CONTENT_DATA)
		visit->replaced[visit->replaced_count++] = digest_key(&content->digest);
}

static void forget(struct guest *guest, entry_id id)
{
	const struct entry *entry = ledger_entry(&guest->ledger, id);

	if (entry->page)
		cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
	ledger_remove(&guest->ledger, id);
}

void tracking_lose(struct guest *guest, entry_id id)
{
	struct entry *entry = ledger_entry(&guest->ledger, id);

	guest->figures.rescues_missed += !entry->settled && is_trusted(guest);
	cache_hint(guest->set->cache, entry->key, HINT_RELEASED);
	/* The guest may only have moved it, or we had found a copy. So one more scan looks for it.
	 */
	entry->strikes = 1;
	entry->pass = guest->habits.pass;
	ledger_place(&guest->ledger, id, 0);
}

void tracking_refute(struct guest *guest, block_key key, page_no page)
{
	entry_id id = ledger_find_key(&guest->ledger, key);

	/* The page stays on the books, so that the next scan counts the loss. */
	if (id && ledger_entry(&guest->ledger, id)->page == page)
		ledger_entry(&guest->ledger, id)->refuted = true;
}

static bool enter(struct guest *guest, const struct handed_block *block)
{
	struct ledger *ledger = &guest->ledger;
	entry_id id = ledger_find_key(ledger, block->key);
	struct entry *entry;

	if (id) {
		guest->habits.rereads += ledger_entry(ledger, id)->page != 0;
		ledger_make_newest(ledger, id);
	} else {
		/* Only a guest that outruns its scans gets this far. */
		if (ledger->count > 2 * guest->figures.ram_bytes / BLOCK_BYTES)
			forget(guest, ledger->oldest);
		id = ledger_add(ledger, block->key, block->fingerprint);
		if (!id)
			return false;
	}
	entry = ledger_entry(ledger, id);
	entry->handed_at = guest->habits.now++;
	entry->pass = guest->habits.pass;
	entry->strikes = entry->settled = entry->refuted = 0;
	if (entry->page)
		ledger_place(ledger, id, 0);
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

	for (uint32_t left = MIN(most / 16 + 1, 4096); left && largest->ledger.count; left--)
		forget(largest, largest->ledger.oldest);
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

		if (id)
			ledger_remove(&guest->ledger, id);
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
	if (habits->age && unscanned(guest) > habits->age)
		guest->holds = false;
	schedule_scan(guest);
	return rescue_is_due(guest);
}

void visit_end(struct visit *visit)
{
	CLEANUP(guest_put) struct guest *guest = visit->guest;
	size_t done;

	if (!visit->ticks || !view_discover(guest))
		return;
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
