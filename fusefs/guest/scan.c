/* One pass over a guest's RAM: where its blocks are, which have gone, and what that says of it. */
#include "common/buffer.h"
#include "guest/state.h"
#include "guest/survival.h"

/* How many entries are judged for each taking of the lock. */
#define SWEEP_STEP 1024

/* Fewer new blocks than this say nothing about a guest. */
#define FEWEST_SOUGHT 64

struct scan {
	struct guest *guest;
	struct view *view;
	struct scan_meter *meter;
	ticks began;
	struct survival survival;
	struct guest_figures figures;
	struct page_report reports[SCANNER_MOST_PAGES];

	/* Of the present chunk: pages whose fingerprint several blocks have. */
	uint64_t doubtful[SCANNER_MOST_PAGES];
	size_t doubtful_count;
};

/* Hold the guest's lock, here and in the next three. */
static void count_held(struct scan *scan, struct entry *entry, const struct page_report *report)
{
	struct guest *guest = scan->guest;
	enum cache_hint hint = is_trusted(guest) ? HINT_HELD : HINT_NONE;

	entry->pass = guest->habits.pass;
	entry->strikes = 0;
	scan->figures.held_bytes += BLOCK_BYTES;
	scan->figures.merged_bytes += report->merged * BLOCK_BYTES;
	scan->figures.twice_bytes += cache_hint(guest->set->cache, entry->key, hint) * BLOCK_BYTES;
}

static void locate(struct scan *scan, entry_id id, page_no page, const struct page_report *report)
{
	struct guest *guest = scan->guest;
	struct entry *entry = ledger_entry(&guest->ledger, id);

	if (!entry->strikes) {
		guest->habits.sought++;
		guest->habits.found++;
	}
	/* An ambiguous one keeps its filing until the sweep: the others are found through it. */
	if (entry->ambiguous && entry->filing == FILED_BY_FINGERPRINT)
		entry->page = page;
	else
		ledger_place(&guest->ledger, id, page);
	count_held(scan, entry, report);
}

static void lose(struct scan *scan, entry_id id)
{
	struct entry *entry = ledger_entry(&scan->guest->ledger, id);

	survival_note(&scan->survival, age_of(scan->guest, entry), false);
	entry->refuted = false;
	tracking_lose(scan->guest, id);
}

static void match_page(struct scan *scan, page_no page, const struct page_report *report)
{
	struct ledger *ledger = &scan->guest->ledger;
	entry_id id = ledger_find_page(ledger, page);

	if (id) {
		struct entry *entry = ledger_entry(ledger, id);

		if (entry->fingerprint == (uint32_t)report->fingerprint) {
			if (!entry->refuted) {
				survival_note(&scan->survival, age_of(scan->guest, entry), true);
				count_held(scan, entry, report);
				return;
			}
			entry->ambiguous = true;
		}
		lose(scan, id);
	}
	id = ledger_find_fingerprint(ledger, (uint32_t)report->fingerprint);
	if (id && ledger_entry(ledger, id)->ambiguous)
		scan->doubtful[scan->doubtful_count++] = page * BLOCK_BYTES;
	else if (id)
		locate(scan, id, page, report);
}

/* Tells the doubtful pages apart by their digests. */
static void resolve_doubts(struct scan *scan, uint64_t start)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(COPY_MOST_PAGES * BLOCK_BYTES);
	struct guest *guest = scan->guest;

	for (size_t done = 0; buffer.bytes && done < scan->doubtful_count;
	     done += COPY_MOST_PAGES) {
		size_t count = MIN(COPY_MOST_PAGES, scan->doubtful_count - done);
		const uint64_t *addresses = scan->doubtful + done;
		struct content contents[COPY_MOST_PAGES];

		view_copy(scan->view, addresses, count, buffer.bytes, contents);
		WITH_LOCK(&guest->lock);

		for (size_t i = 0; i < count && guest->view == scan->view; i++) {
			entry_id id = contents[i].kind != CONTENT_DATA
					      ? 0
					      : ledger_find_key(&guest->ledger,
								digest_key(&contents[i].digest));

			if (id && !ledger_entry(&guest->ledger, id)->page)
				locate(scan, id, addresses[i] / BLOCK_BYTES,
				       &scan->reports[(addresses[i] - start) / BLOCK_BYTES]);
		}
	}
}

static int scan_chunk(struct scan *scan, uint64_t start, size_t count)
{
	struct guest *guest = scan->guest;
	int error = scanner_scan(scan->view->scanner, start, count, scan->reports);

	if (error)
		return error;
	scan->doubtful_count = 0;
	pthread_mutex_lock(&guest->lock);
	if (guest->view != scan->view)
		error = -ECANCELED;
	for (size_t i = 0; !error && i < count; i++)
		if (scan->reports[i].present)
			match_page(scan, start / BLOCK_BYTES + i, &scan->reports[i]);
	pthread_mutex_unlock(&guest->lock);
	if (scan->doubtful_count)
		resolve_doubts(scan, start);
	return error ?: scan_pace(guest, scan->view, scan->meter, false) ? 0 : -ECANCELED;
}

static int scan_ram(struct scan *scan)
{
	const uint64_t step = SCANNER_MOST_PAGES * BLOCK_BYTES;
	struct ram *ram = &scan->view->ram;
	int error = process_find_ram(scan->guest->process, ram);

	for (size_t i = 0; !error && i < ram->count; i++) {
		struct region region = ram->regions[i];

		for (uint64_t at = region.start; !error && at < region.end; at += step)
			error = scan_chunk(scan, at, MIN(step, region.end - at) / BLOCK_BYTES);
	}
	return error ?: ram->count ? 0 : -ESRCH;
}

/* Deals with an entry that the scan did not come upon. Doing so twice does no harm. */
static void judge_entry(struct scan *scan, entry_id id)
{
	struct guest *guest = scan->guest;
	struct entry *entry = ledger_entry(&guest->ledger, id);

	if (entry->pass != guest->habits.pass) {
		entry->pass = guest->habits.pass;
		if (entry->page) {
			lose(scan, id);
			return;
		}
		guest->habits.sought += !entry->strikes;
		if (entry->strikes++) {
			ledger_remove(&guest->ledger, id);
			return;
		}
	}
	if (entry->filing != (entry->page ? FILED_BY_PAGE : FILED_BY_FINGERPRINT))
		ledger_place(&guest->ledger, id, entry->page);
}

/* Goes downwards, because removals move entries that way. */
static bool sweep(struct scan *scan)
{
	struct guest *guest = scan->guest;
	entry_id id = UINT32_MAX;

	while (id && scan_pace(guest, scan->view, scan->meter, false)) {
		WITH_LOCK(&guest->lock);

		if (guest->view != scan->view)
			return false;
		id = MIN(id, guest->ledger.count);
		for (int step = 0; id && step < SWEEP_STEP; step++)
			judge_entry(scan, id--);
	}
	return !id;
}

/* Hold the guest's lock, here and in the next. */
static void learn_age(struct guest *guest, const struct survival *survival, ticks interval)
{
	struct habits *habits = &guest->habits;
	/* A guest that is evicting loses about as much as it is handed. */
	bool evicts =
		survival->lost >= 16 && survival->lost + habits->rereads >= scan_step(guest) / 8;
	ticks cliff = evicts ? survival_cliff(survival) : 0;

	/* Too early costs a little room, and too late a read: so it falls at once, and rises
	 * slowly. */
	if (cliff)
		habits->age =
			habits->age && cliff > habits->age ? habits->age / 2 + cliff / 2 : cliff;
	else if (habits->age && !evicts)
		habits->age = MIN((uint64_t)habits->age + interval,
				  MAX(habits->age, guest->figures.ram_bytes / BLOCK_BYTES));
	habits->proven_age = survival->oldest_kept;
	habits->rereads = 0;
}

static void judge_guest(struct guest *guest, ticks interval)
{
	struct habits *habits = &guest->habits;
	uint64_t slack = guest->state == GUEST_OUTRUNNING ? 2 : 3;
	bool outruns = habits->age && interval > MAX(habits->age * slack / 4, 2 * FEWEST_TICKS);

	if (habits->sought >= FEWEST_SOUGHT) {
		uint64_t percent = (uint64_t)habits->found * 100 / habits->sought;

		guest->state = percent >= (guest->state == GUEST_HOLDING ? 60 : 80) ? GUEST_HOLDING
										    : GUEST_OPAQUE;
		habits->barren_scans = percent < 25 ? habits->barren_scans + 1 : 0;
		habits->sought = habits->found = 0;
	}
	if (outruns)
		guest->state = GUEST_OUTRUNNING;
	guest->holds = guest->state == GUEST_HOLDING;
	/* Where next to nothing is found, a sample now and then is enough. */
	if (habits->barren_scans >= 3)
		guest->ignored_until = monotonic_now() + MAX(2 * SECOND, 200 * habits->scan_cost);
}

static void conclude(const struct scan *scan)
{
	struct guest *guest = scan->guest;
	struct habits *habits = &guest->habits;
	ticks interval = scan->began - habits->scanned_tick;

	guest->figures.ram_bytes = scan->view->ram.bytes;
	guest->figures.held_bytes = scan->figures.held_bytes;
	guest->figures.twice_bytes = scan->figures.twice_bytes;
	guest->figures.merged_bytes = scan->figures.merged_bytes;
	guest->figures.scans++;
	habits->scanned_tick = scan->began;
	habits->scanned_at = monotonic_now();
	habits->scan_cost = scan->meter->total;
	learn_age(guest, &scan->survival, interval);
	judge_guest(guest, interval);
}

void scan_guest(struct guest *guest, struct view *view, struct scan_meter *meter)
{
	AUTO_FREE struct scan *scan = must_alloc(sizeof(*scan));
	bool whole;

	scan->guest = guest;
	scan->view = view;
	scan->meter = meter;
	pthread_mutex_lock(&guest->lock);
	if (guest->view == view) {
		scan->began = guest->habits.now;
		guest->habits.pass++;
		guest->habits.active_since = 0;
		guest->habits.asked = false;
	}
	pthread_mutex_unlock(&guest->lock);
	whole = !scan_ram(scan) && sweep(scan);
	scan_pace(guest, view, meter, true);
	/* It has exited or become another program; its next request will tell which. */
	if (!whole)
		view_forget(guest, view);
	WITH_LOCK(&guest->lock);

	guest->figures.scan_cpu += meter->total;
	if (guest->view == view)
		conclude(scan);
}
