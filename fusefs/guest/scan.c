/*
 * One scan of a guest: which of its blocks have gone, and where the new ones are.
 *
 * Fingerprinting a page costs about a microsecond, so reading all RAM of a large guest several
 * times in each eviction age would take most of a core. A scan therefore inspects a number of pages
 * that follows the guest's disk traffic. It checks a sample of the located blocks and follows the
 * losses among them (check.c), searches for the new blocks that this has not turned up (search.c),
 * and then tidies the page tracker and draws its conclusions (model.c).
 *
 * The trade-off is that a lone eviction, or a lone block far from the others, may go unnoticed for
 * many scans. That costs a storage read at worst, because every copy is checked by its digest.
 */
#include "guest/scan.h"

/* How many entries are tidied each time the lock is taken. */
#define TIDY_STEP 1024

/* An entry that is no longer expected in RAM is dropped at the end of the next scan. */
#define MAX_MISSED_SCANS 2

/* Whether this scan's search has shown that a pending block is not in the guest's RAM. */
static bool is_shown_absent_locked(const struct scan *scan, const struct entry *entry)
{
	const struct eviction_model *model = &scan->guest->model;
	ticks age = age_of(scan->guest, entry);
	unsigned int passes = (uint8_t)(scan->ended_pass - entry->pass) % PASS_MODULUS;

	if (age <= model->now - scan->began)
		return false;
	return scan->absent == ABSENT_ALL ||
	       (scan->absent == ABSENT_BEFORE_SWEEP && passes && passes < PASS_MODULUS / 2);
}

static void tidy_entry_locked(struct scan *scan, entry_id id)
{
	struct guest *guest = scan->guest;
	struct eviction_model *model = &guest->model;
	struct entry *entry = tracker_entry(&guest->tracker, id);
	ticks age = age_of(guest, entry);

	if (entry->page) {
		scan->located++;
	} else if (!entry->missed_scans) {
		/* Each block counts once, in the first scan that looks for it. */
		model->unfound += age > model->now - scan->began && age <= unscanned(guest);
		if (is_shown_absent_locked(scan, entry)) {
			tracking_end_pending(guest, entry);
			entry->missed_scans = MAX_MISSED_SCANS;
		}
	} else if (entry->rescue_tried || entry->missed_scans++ == MAX_MISSED_SCANS) {
		tracker_remove(&guest->tracker, id);
		return;
	}
	if (entry->filing != (entry->page ? FILED_BY_PAGE : FILED_BY_FINGERPRINT))
		tracker_set_page(&guest->tracker, id, entry->page);
}

/*
 * Visits every entry, to count the located ones and drop those that are no longer expected. It goes
 * down from the highest ID, so that an entry that a removal moves is not skipped. It reads none of
 * the guest's pages.
 */
static void tidy_tracker(struct scan *scan)
{
	struct guest *guest = scan->guest;

	for (entry_id id = UINT32_MAX; id && !scan->error;) {
		scan->error = scan_pace(guest, scan->view, scan->meter, false);
		WITH_LOCK(&guest->lock);

		if (guest->view != scan->view)
			return;
		id = MIN(id, guest->tracker.count);
		for (int step = 0; id && step < TIDY_STEP; step++)
			tidy_entry_locked(scan, id--);
	}
}

/* Looks up the guest's mappings again, so hot-plug and ballooning need no special handling. */
static int refresh_ram(struct scan *scan)
{
	struct ram ram = { 0 };
	int error;

	ram_copy(&ram, &scan->view->ram);
	error = process_find_ram(scan->guest->process, &ram);
	pthread_mutex_lock(&scan->guest->lock);
	free(scan->view->ram.regions);
	scan->view->ram = ram;
	pthread_mutex_unlock(&scan->guest->lock);
	scan->ram_pages = ram.bytes / BLOCK_BYTES;
	return !error && !ram.count ? -ESRCH : error;
}

static void begin(struct scan *scan)
{
	struct eviction_model *model = &scan->guest->model;
	WITH_LOCK(&scan->guest->lock);

	if (scan->guest->view != scan->view) {
		scan->error = -ECANCELED;
		return;
	}
	scan->began = model->scan_began = model->now;
	scan->entered = model->entered;
	scan->unplaced = model->unplaced;
	scan->unfound = model->pending_before = model->pending;
	scan->asked = model->asked;
	model->asked = 0;
	/* An urgent scan takes small samples, so another is owed once the guest pauses. */
	model->active_since = scan->meter->urgent ? monotonic_now() : 0;
}

static void conclude_locked(const struct scan *scan)
{
	struct guest *guest = scan->guest;
	struct eviction_model *model = &guest->model;
	struct guest_figures *figures = &guest->figures;
	uint32_t unplaced = scan->unplaced - model->unplaced_scanned;

	ASSERT_LOCKED(&guest->lock);
	figures->ram_bytes = scan->view->ram.bytes;
	figures->held_bytes = (uint64_t)scan->located * BLOCK_BYTES;
	figures->twice_bytes = MIN(scan->twice_blocks, scan->located) * BLOCK_BYTES;
	figures->merged_bytes = MIN(scan->merged_blocks, scan->located) * BLOCK_BYTES;
	figures->scans++;
	model->sought += scan->entered - model->entered_scanned;
	model->found_absent |= scan->absent != ABSENT_NONE;
	model->entered_scanned = scan->entered;
	model->unplaced_scanned = scan->unplaced;
	model->scanned_tick = scan->began;
	model->proven_age = scan->oldest_kept;
	model->scan_cost = scan->meter->total;
	model_update(guest, unplaced);
}

void scan_guest(struct guest *guest, struct view *view, struct scan_meter *meter)
{
	struct scan scan = { .guest = guest, .view = view, .meter = meter };
	AUTO_FREE uint64_t *inspected = NULL;

	begin(&scan);
	if (!scan.error)
		scan.error = refresh_ram(&scan);
	if (!scan.error) {
		scan.inspected = inspected =
			must_alloc(howmany(scan.ram_pages, 64) * sizeof(uint64_t));
		check_located(&scan);
		search_ram(&scan);
		tidy_tracker(&scan);
	}
	/*
	 * The process has exited or run another program. If it makes a request, it is examined
	 * anew.
	 */
	if (scan.error)
		view_forget(guest, view);
	WITH_LOCK(&guest->lock);

	if (guest->view == view)
		conclude_locked(&scan);
}
