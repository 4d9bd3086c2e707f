/*
 * Searches a guest's RAM for blocks that did not turn up in the pages of evicted ones, as happens
 * while its page cache grows. The cheapest places come first:
 *
 *   1. pages that are known to have been vacated;
 *   2. the pages next to the newest located block;
 *   3. one page in every 2 MiB, and the pages next to each hit, since allocators hand out runs;
 *   4. a sweep of all RAM, which goes on where the last scan's stopped.
 *
 * Each unfound block pays for PAGES_PER_BLOCK inspections that find nothing, so the cost follows
 * the guest's traffic. The price is that a few scattered blocks in a large guest stay unfound until
 * the samples or the sweep, which both go on from scan to scan, reach them.
 */
#include "guest/scan.h"

#define PAGES_PER_BLOCK 32

/* The extra inspections that a paused guest is allowed. They cover all RAM of a small one. */
#define PAUSED_PAGES 32768

#define STRIDE_BITS 9
#define SAMPLE_STRIDE (1U << STRIDE_BITS)
#define MAX_ROUNDS 32

/* Samples show that blocks are absent if this many hits were to be expected, and few came. */
#define MIN_EXPECTED_HITS 16

/* The neighbours of a hit are inspected in steps that double. */
#define FIRST_STEP 4
#define MAX_STEP 128

/* The most vacated pages that one scan leaves to the next. */
#define MAX_CARRIED 2048

/* How far down the list by age the newest located block is looked for. */
#define MAX_LIST_STEPS 4096

struct search {
	struct scan *scan;
	uint32_t paying;	  /* blocks that were handed or asked for since the last scan */
	uint64_t wasted;	  /* inspections that no find has paid for */
	uint32_t hits, lone_hits; /* of the samples; lone ones have few blocks next to them */
};

/* Whether blocks are still unfound, and the allowance of fruitless inspections is not used up. */
static bool may_go_on(const struct search *search)
{
	const struct scan *scan = search->scan;
	uint64_t allowance = (uint64_t)MIN(scan->unfound, search->paying) * PAGES_PER_BLOCK +
			     (scan->meter->urgent ? 0 : PAUSED_PAGES);

	return !scan->error && scan->unfound && search->wasted < allowance;
}

static void inspect_and_pay(struct search *search, struct page_batch *batch)
{
	uint64_t found = search->scan->found;

	inspect(search->scan, batch);
	/* A run of absent pages costs about as much as one page. */
	for (size_t i = 0; i < batch->count; i++)
		search->wasted += !i || !(batch->outcomes[i] & PAGE_ABSENT) ||
				  batch->addresses[i] != batch->addresses[i - 1] + BLOCK_BYTES;
	/* Blocks that have come since the scan began do not pay, or it would chase them forever. */
	search->wasted -= MIN(search->wasted, (search->scan->found - found) * PAGES_PER_BLOCK);
}

static void inspect_range(struct search *search, uint64_t first, uint64_t end,
			  struct page_batch *batch)
{
	struct scan *scan = search->scan;

	batch->count = 0;
	for (uint64_t index = first; index < end; index++)
		batch_add(scan, batch, ram_address_at(&scan->view->ram, index));
	inspect_and_pay(search, batch);
}

static bool is_run(const struct page_batch *batch)
{
	return batch->found && batch->found >= batch->count * 3 / 4;
}

/* Goes up and down from a page for as long as nearly every page has a block. */
static void inspect_neighbours(struct search *search, uint64_t address)
{
	struct scan *scan = search->scan;
	uint64_t low = ram_index_of(&scan->view->ram, address), high = low + 1;
	struct page_batch batch;

	if (low == NOT_IN_RAM)
		return;
	for (uint64_t step = FIRST_STEP; high < scan->ram_pages; step = MIN(2 * step, MAX_STEP)) {
		inspect_range(search, high, MIN(high + step, scan->ram_pages), &batch);
		high += step;
		if (!is_run(&batch))
			break;
	}
	for (uint64_t step = FIRST_STEP; low; step = MIN(2 * step, MAX_STEP)) {
		inspect_range(search, low - MIN(step, low), low, &batch);
		low -= MIN(step, low);
		if (!is_run(&batch))
			break;
	}
}

static struct page_list take_vacated(const struct scan *scan, bool *any_pending)
{
	WITH_LOCK(&scan->guest->lock);
	struct page_list list = scan->view->vacated;

	scan->view->vacated = (struct page_list){ 0 };
	*any_pending = scan->guest->model.pending;
	return list;
}

static void inspect_vacated(struct scan *scan)
{
	bool any_pending;
	struct page_list list = take_vacated(scan, &any_pending);
	struct guest *guest = scan->guest;
	struct page_batch batch;
	uint32_t kept = 0;

	for (uint32_t next = 0; any_pending && next < list.count && !scan->error;) {
		for (batch.count = 0; next < list.count && batch.count < MAX_STEP; next++)
			if (!batch_add(scan, &batch, list.pages[next] * BLOCK_BYTES))
				list.pages[kept++] = list.pages[next];
		inspect(scan, &batch);
	}
	if (!any_pending)
		kept = list.count;
	WITH_LOCK(&guest->lock);

	/* Keep the newest pages that were not inspected here: reads may be about to fill them. */
	for (uint32_t i = kept - MIN(kept, MAX_CARRIED); i < kept && guest->view == scan->view; i++)
		if (!tracker_find_page(&guest->tracker, list.pages[i]))
			tracking_vacate(guest, list.pages[i]);
	page_list_clear(&list, guest->set->cache);
}

/* Returns the address of the newest located block, or 0. */
static uint64_t newest_address(const struct scan *scan)
{
	struct guest *guest = scan->guest;
	WITH_LOCK(&guest->lock);
	entry_id id = guest->view == scan->view ? guest->tracker.newest : 0;

	for (int step = 0; id && step < MAX_LIST_STEPS; step++) {
		const struct entry *entry = tracker_entry(&guest->tracker, id);

		if (entry->page)
			return (uint64_t)entry->page * BLOCK_BYTES;
		id = entry->older;
	}
	return 0;
}

/* Reverses the bits of a round's number, so that each round halves the widest gaps so far. */
static uint64_t offset_of_round(uint64_t round)
{
	uint64_t offset = 0;

	for (int bit = 0; bit < STRIDE_BITS; bit++)
		offset = offset << 1 | (round >> bit & 1);
	return offset;
}

/* Where blocks do not come in runs, a sweep finds them for less than samples do. */
static bool is_scattered(const struct search *search)
{
	return search->hits >= MIN_EXPECTED_HITS && search->lone_hits > search->hits / 2;
}

/* Inspects one page of each stride. Returns whether it got through them all. */
static bool sample_round(struct search *search)
{
	struct scan *scan = search->scan;
	struct view *view = scan->view;
	uint64_t strides = howmany(scan->ram_pages, SAMPLE_STRIDE), left = strides;
	struct page_batch batch;

	while (left && may_go_on(search) && !is_scattered(search)) {
		uint64_t found = scan->found, left_before = left;

		for (batch.count = 0; left && batch.count < MAX_STEP; left--) {
			uint64_t sample = view->next_sample++;
			uint64_t index = sample % strides * SAMPLE_STRIDE +
					 offset_of_round(sample / strides);

			if (index < scan->ram_pages)
				batch_add(scan, &batch, ram_address_at(&scan->view->ram, index));
		}
		view->sampled.pages += left_before - left;
		view->sampled.expected +=
			(double)(left_before - left) * scan->unfound / (double)scan->ram_pages;
		inspect_and_pay(search, &batch);
		for (size_t i = 0; i < batch.count; i++) {
			uint64_t before = scan->found;

			if (!(batch.outcomes[i] & PAGE_FOUND))
				continue;
			inspect_neighbours(search, batch.addresses[i]);
			search->hits++;
			search->lone_hits += scan->found - before < FIRST_STEP;
		}
		view->sampled.found += scan->found - found;
	}
	return !left;
}

/*
 * Wherever the unfound blocks are, a round should hit one in SAMPLE_STRIDE of them. If far fewer
 * turn up, they are not in RAM, which spares a sweep for a guest that keeps only some of its reads.
 */
static bool samples_show_absence(const struct scan *scan)
{
	struct view *view = scan->view;
	bool absent = (double)view->sampled.found < view->sampled.expected / 8;

	if (view->sampled.expected < MIN_EXPECTED_HITS ||
	    view->sampled.pages < scan->ram_pages / SAMPLE_STRIDE)
		return false;
	memset(&view->sampled, 0, sizeof(view->sampled));
	return absent;
}

static void sample_ram(struct search *search)
{
	struct scan *scan = search->scan;
	bool more = true;

	for (int round = 0; round < MAX_ROUNDS && more; round++) {
		more = sample_round(search);
		if (samples_show_absence(scan)) {
			scan->absent = ABSENT_ALL;
			return;
		}
		more = more && !scan_give_way(scan->guest);
	}
}

static void begin_sweep(const struct scan *scan)
{
	WITH_LOCK(&scan->guest->lock);

	if (scan->guest->view == scan->view)
		scan->guest->model.pass++;
}

static void end_sweep(struct scan *scan)
{
	WITH_LOCK(&scan->guest->lock);

	scan->absent = ABSENT_BEFORE_SWEEP;
	scan->ended_pass = scan->guest->model.pass;
}

/* A sweep is optional work: it gives way to other guests' urgent scans, and to this one's next. */
static void sweep_ram(struct search *search)
{
	struct scan *scan = search->scan;
	struct view *view = scan->view;
	struct page_batch batch;

	for (uint64_t swept = 0; swept < scan->ram_pages && may_go_on(search);) {
		uint64_t first = MIN(view->next_swept, scan->ram_pages);
		uint64_t end = MIN(first + SCANNER_MAX_PAGES, scan->ram_pages);
		bool refused = scan_pace(scan->guest, view, scan->meter, true);

		if (((refused || swept) && scan_give_way(scan->guest)) || refused)
			return;
		if (!first)
			begin_sweep(scan);
		inspect_range(search, first, end, &batch);
		swept += end - first;
		view->next_swept = end % scan->ram_pages;
		if (swept >= scan->ram_pages)
			scan->absent = ABSENT_ALL;
		else if (!view->next_swept)
			end_sweep(scan);
	}
}

static uint32_t count_paying(const struct scan *scan)
{
	WITH_LOCK(&scan->guest->lock);

	return scan->unplaced - scan->guest->model.unplaced_scanned + scan->asked;
}

void search_ram(struct scan *scan)
{
	struct search search = { .scan = scan, .paying = count_paying(scan) };
	uint64_t checked = scan->inspected_pages;

	inspect_vacated(scan);
	if (may_go_on(&search))
		inspect_neighbours(&search, newest_address(scan));
	sample_ram(&search);
	if (scan->absent == ABSENT_NONE)
		sweep_ram(&search);
	WITH_LOCK(&scan->guest->lock);

	scan->guest->figures.searched_bytes += (scan->inspected_pages - checked) * BLOCK_BYTES;
}
