/* Inspects a batch of a guest's pages: which block has left each, and which has arrived. */
#include "common/base/buffer.h"
#include "guest/scan.h"

#define GROUP_PAGES (PREFETCH_BLOCKS / 2)

struct inspection {
	struct scan *scan;
	struct page_batch *batch;
	ticks began;
	struct page_report reports[SCANNER_MAX_PAGES];

	/* The indexes of the batch's pages whose fingerprint several blocks share. */
	uint16_t ambiguous[SCANNER_MAX_PAGES];
	size_t ambiguous_count;
};

bool batch_add(struct scan *scan, struct page_batch *batch, uint64_t address)
{
	uint64_t index = ram_index_of(&scan->view->ram, address);

	/* A page that has been unplugged is inspected too, to learn that its block has gone. */
	if (index != NOT_IN_RAM) {
		uint64_t *word = &scan->inspected[index / 64], bit = (uint64_t)1 << index % 64;

		if (*word & bit)
			return false;
		*word |= bit;
	}
	ASSERT(batch->count < SCANNER_MAX_PAGES);
	batch->addresses[batch->count++] = address;
	return true;
}

/* Tells the cache that the guest has this block, and counts it `weight` times in the estimates. */
static void note_held_locked(struct scan *scan, const struct entry *entry, uint32_t weight)
{
	struct guest *guest = scan->guest;
	enum cache_hint hint = is_trusted(guest) ? HINT_HELD : HINT_NONE;

	if (cache_hint(guest->set->cache, entry->key, hint))
		scan->twice_blocks += weight;
	if (entry->merged)
		scan->merged_blocks += weight;
}

/* Records that page `i` of the batch has the block of entry `id`. */
static void locate_locked(struct inspection *inspection, size_t i, entry_id id)
{
	struct scan *scan = inspection->scan;
	struct guest *guest = scan->guest;
	struct entry *entry = tracker_entry(&guest->tracker, id);
	page_no page = inspection->batch->addresses[i] / BLOCK_BYTES;

	scan->found += is_pending(entry) && age_of(guest, entry) > guest->model.now - scan->began;
	tracking_end_pending(guest, entry);
	/*
	 * Other blocks with the same fingerprint are found through this entry, so it stays filed by
	 * fingerprint until the end of the scan.
	 */
	if (entry->ambiguous && entry->filing == FILED_BY_FINGERPRINT)
		entry->page = page;
	else
		tracker_set_page(&guest->tracker, id, page);
	entry->missed_scans = 0;
	entry->merged = inspection->reports[i].merged;
	if (!entry->uncached)
		note_held_locked(scan, entry, 1);
	else
		scan->merged_blocks += entry->merged;
	entry->uncached = false;
	inspection->batch->outcomes[i] |= PAGE_FOUND;
}

/* Counts a block that is still in its page. */
static void note_kept_locked(struct scan *scan, const struct entry *entry)
{
	struct guest *guest = scan->guest;
	/*
	 * Losses add up over several short scans, but each of those sees the same kept blocks. So a
	 * scan counts them only in proportion to the ticks that it covers.
	 */
	float part = MIN(1, (float)unscanned(guest) / (float)scan_step(guest));

	scan->oldest_kept = MAX(scan->oldest_kept, age_of(guest, entry));
	if (!scan->sample_weight)
		return;
	survival_note_kept(&scan->view->survival, age_of(guest, entry),
			   (float)scan->sample_weight * part);
	note_held_locked(scan, entry, scan->sample_weight);
}

/* Returns whether the page still has the block that the tracker expects there. */
static bool confirm_locked(struct inspection *inspection, size_t i, entry_id id)
{
	const struct page_report *report = &inspection->reports[i];
	struct guest *guest = inspection->scan->guest;
	struct entry *entry = tracker_entry(&guest->tracker, id);

	/* The block may have arrived after its page was read. */
	if (age_of(guest, entry) <= guest->model.now - inspection->began)
		return true;
	if (report->present && entry->fingerprint == (uint32_t)report->fingerprint) {
		if (!entry->refuted) {
			entry->merged = report->merged;
			note_kept_locked(inspection->scan, entry);
			return true;
		}
		entry->ambiguous = true;
	}
	/*
	 * While the sample is inspected, no entry may be removed: the sample steps through IDs, and
	 * check.c follows the list from the entries that were lost.
	 */
	tracking_lose(guest, id, !inspection->scan->sample_weight);
	inspection->batch->outcomes[i] |= PAGE_LOST;
	return false;
}

static void match_page_locked(struct inspection *inspection, size_t i)
{
	const struct page_report *report = &inspection->reports[i];
	struct guest *guest = inspection->scan->guest;
	page_no page = inspection->batch->addresses[i] / BLOCK_BYTES;
	entry_id old = tracker_find_page(&guest->tracker, page), id;

	if (old && confirm_locked(inspection, i, old))
		return;
	if (!report->present) {
		inspection->batch->outcomes[i] |= PAGE_ABSENT;
		return;
	}
	id = tracker_find_fingerprint(&guest->tracker, (uint32_t)report->fingerprint);
	if (id && tracker_entry(&guest->tracker, id)->ambiguous)
		inspection->ambiguous[inspection->ambiguous_count++] = i;
	else if (id)
		locate_locked(inspection, i, id);
	else if (old)
		/*
		 * The page has lost its block, and the read that will refill it may be under way.
		 */
		tracking_vacate(guest, page);
}

/* Tells blocks with one fingerprint apart by the digests of whole pages. */
static void resolve_ambiguous(struct inspection *inspection)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(COPY_MAX_PAGES * BLOCK_BYTES);
	struct view *view = inspection->scan->view;
	struct guest *guest = inspection->scan->guest;

	for (size_t done = 0; buffer.bytes && done < inspection->ambiguous_count;
	     done += COPY_MAX_PAGES) {
		size_t count = MIN(COPY_MAX_PAGES, inspection->ambiguous_count - done);
		const uint16_t *indexes = inspection->ambiguous + done;
		struct content contents[COPY_MAX_PAGES];
		uint64_t addresses[COPY_MAX_PAGES];

		for (size_t i = 0; i < count; i++)
			addresses[i] = inspection->batch->addresses[indexes[i]];
		view_copy(view, addresses, count, buffer.bytes, contents);
		WITH_LOCK(&guest->lock);

		for (size_t i = 0; i < count && guest->view == view; i++) {
			entry_id id = contents[i].kind != CONTENT_DATA
					      ? 0
					      : tracker_find_key(&guest->tracker,
								 digest_key(&contents[i].digest));

			if (id && !tracker_entry(&guest->tracker, id)->page)
				locate_locked(inspection, indexes[i], id);
		}
		inspection->scan->unfound = guest->model.pending_before;
	}
}

static ticks read_clock(struct guest *guest)
{
	WITH_LOCK(&guest->lock);

	return guest->model.now;
}

/*
 * Matching a page takes up to five lookups in tables far larger than the processor's caches, which
 * would cost more than reading the page. Making them for a group first lets their misses overlap.
 */
static void prefetch_locked(const struct inspection *inspection, size_t first, size_t count)
{
	const struct guest *guest = inspection->scan->guest;
	const struct page_tracker *tracker = &guest->tracker;
	uint64_t pages[GROUP_PAGES], fingerprints[2 * GROUP_PAGES];
	entry_id old[GROUP_PAGES], arrived[2 * GROUP_PAGES];
	block_key keys[2 * GROUP_PAGES], removed[GROUP_PAGES];
	size_t sought = 0, key_count = 0, removed_count = 0;

	for (size_t i = 0; i < count; i++)
		pages[i] = inspection->batch->addresses[first + i] / BLOCK_BYTES;
	tracker_find_filed(tracker, FILED_BY_PAGE, pages, old, count);
	for (size_t i = 0; i < count; i++) {
		const struct entry *entry = old[i] ? tracker_entry(tracker, old[i]) : NULL;
		uint32_t seen = (uint32_t)inspection->reports[first + i].fingerprint;
		bool kept = entry && entry->fingerprint == seen;

		if (!kept && inspection->reports[first + i].present)
			fingerprints[sought++] = seen;
		/* A lost block is removed, or else filed by its fingerprint again. */
		if (entry && !kept && entry->rescue_tried)
			removed[removed_count++] = entry->key;
		else if (entry && !kept)
			fingerprints[sought++] = entry->fingerprint;
		if (entry && (kept ? inspection->scan->sample_weight : !entry->rescue_tried))
			keys[key_count++] = entry->key;
	}
	tracker_find_keys(tracker, removed, old, removed_count);
	tracker_prefetch_removals(tracker, removed_count);
	tracker_find_filed(tracker, FILED_BY_FINGERPRINT, fingerprints, arrived, sought);
	for (size_t i = 0; i < sought && key_count < ARRAY_SIZE(keys); i++)
		if (arrived[i] && !tracker_entry(tracker, arrived[i])->uncached)
			keys[key_count++] = tracker_entry(tracker, arrived[i])->key;
	cache_prefetch_keys(guest->set->cache, keys, key_count);
}

static int match_pages(struct inspection *inspection)
{
	struct guest *guest = inspection->scan->guest;
	WITH_LOCK(&guest->lock);

	if (guest->view != inspection->scan->view)
		return -ECANCELED;
	for (size_t i = 0; i < inspection->batch->count; i++) {
		if (i % GROUP_PAGES == 0)
			prefetch_locked(inspection, i,
					MIN(GROUP_PAGES, inspection->batch->count - i));
		match_page_locked(inspection, i);
	}
	inspection->scan->unfound = guest->model.pending_before;
	return 0;
}

void inspect(struct scan *scan, struct page_batch *batch)
{
	struct inspection inspection;

	memset(batch->outcomes, 0, batch->count);
	batch->found = batch->lost = 0;
	if (scan->error || !batch->count)
		return;
	inspection.scan = scan;
	inspection.batch = batch;
	inspection.began = read_clock(scan->guest);
	inspection.ambiguous_count = 0;
	scan->error = scanner_scan_list(scan->view->scanner, batch->addresses, batch->count,
					inspection.reports);
	if (!scan->error)
		scan->error = match_pages(&inspection);
	if (scan->error)
		return;
	if (inspection.ambiguous_count)
		resolve_ambiguous(&inspection);
	scan->inspected_pages += batch->count;
	for (size_t i = 0; i < batch->count; i++) {
		batch->found += !!(batch->outcomes[i] & PAGE_FOUND);
		batch->lost += !!(batch->outcomes[i] & PAGE_LOST);
	}
	scan->error = scan_pace(scan->guest, scan->view, scan->meter, false);
}
