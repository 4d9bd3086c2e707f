/*
 * What scans and rescues say about a guest: the age at which it evicts, and whether the cache can
 * leave blocks to it.
 *
 * Leaving a block to a guest is a bet that it will be found and then rescued. Where that bet is
 * lost, the cache would run empty and do worse than admission by frequency. So both halves are
 * judged by their results, and a guest that fails either gets TinyLFU-style admission alone
 * (as with policy=frequency) until it passes.
 */
#include "guest/internal.h"

/* Fewer blocks than this say nothing about a guest. */
#define MIN_JUDGED 64
#define MIN_LOSSES 16

/* A guest that drops its cache now and then fails a period or two, which is tolerated. */
#define MAX_FAILED_PERIODS 2
#define MIN_GOOD_PERIODS 2

/* After this many searches that find almost nothing, the guest is tracked only now and then. */
#define MAX_BARREN_SCANS 3

/* A scan is overdue once this many scan steps of blocks, about an eviction age, are pending. */
#define MAX_PENDING_STEPS 3

/* A block that outlives its rescue by this factor has been held twice for most of its stay. */
#define MAX_EARLINESS 4

void model_note_departure(struct guest *guest, const struct entry *entry)
{
	struct eviction_model *model = &guest->model;
	bool too_early = model->age && age_of(guest, entry) / MAX_EARLINESS > model->age;

	ASSERT_LOCKED(&guest->lock);
	if (entry->rescue_tried && !entry->refuted && !too_early)
		model->in_time++;
	else
		model->mistimed++;
}

/* Updates the eviction age from the blocks that were kept and lost since it was last updated. */
static void learn_age_locked(struct guest *guest)
{
	struct eviction_model *model = &guest->model;
	struct survival *survival = &guest->view->survival;
	ticks interval = model->scanned_tick - model->learned_tick, eviction_age;
	bool evicts;

	/* A few losses may only be deleted files, so short scans are added up before judging. */
	if (interval < scan_step(guest) / 2)
		return;
	/* A guest that is evicting loses about as much as it is handed. */
	evicts = survival->lost >= MIN_LOSSES &&
		 survival->lost + model->rereads >= scan_step(guest) / 8;
	eviction_age = evicts ? survival_eviction_age(survival) : 0;
	/* The first evictions came before their age was known, and say nothing of the rescues. */
	if (eviction_age && !model->age)
		model->mistimed = 0;
	/*
	 * A rescue that is too early costs a little room, but one that is too late costs a storage
	 * read. So the age falls at once, and rises slowly.
	 */
	if (eviction_age)
		model->age = model->age && eviction_age > model->age
				     ? model->age / 2 + eviction_age / 2
				     : eviction_age;
	else if (model->age && !evicts)
		model->age = MIN((uint64_t)model->age + interval,
				 MAX(model->age, guest->figures.ram_bytes / BLOCK_BYTES));
	/* Pages that go to other uses than reads, such as new data, are lost without a report. */
	if (survival->lost)
		model->rescued_at_eviction =
			(1 - model->wiped) * model->reported_losses >= 0.9 * survival->lost;
	model->reported_losses = 0;
	*survival = (struct survival){ 0 };
	model->learned_tick = model->scanned_tick;
	model->rereads = 0;
}

static enum guest_state failure_of(const struct eviction_model *model)
{
	if (model->trimmed > model->mistimed)
		return GUEST_OVERSIZED;
	return model->starved ? GUEST_OUTRUNNING : GUEST_ERRATIC;
}

/* A period fails if more than a third of the blocks that left were not rescued in time. */
static void judge_rescues_locked(struct guest *guest)
{
	struct eviction_model *model = &guest->model;
	uint32_t unrescued = model->mistimed + model->trimmed;

	if (model->in_time + unrescued < MAX(MIN_JUDGED, scan_step(guest) / 2))
		return;
	if (unrescued > model->in_time / 2 && is_rescued_from(guest)) {
		model->good_periods = 0;
		/* If scan_cpu is too low for a known eviction age, more periods will not help. */
		if (++model->failed_periods > MAX_FAILED_PERIODS || (model->age && model->starved))
			model->failure = failure_of(model);
	} else if (++model->good_periods >= MIN_GOOD_PERIODS) {
		model->failed_periods = 0;
		model->failure = GUEST_NONE;
	}
	model->in_time = model->mistimed = model->trimmed = 0;
	model->starved = false;
}

/* Judges the guest by the share of its new blocks that the scans have found. */
static void judge_search_locked(struct guest *guest, bool starved)
{
	struct eviction_model *model = &guest->model;
	/* However late a search comes, it finds the newest blocks of a guest that keeps any. */
	bool keeps_none =
		model->found_absent && guest->figures.held_bytes < MIN_TICKS * BLOCK_BYTES;
	uint64_t percent;

	if (model->sought < MIN_JUDGED)
		return;
	percent = 100 - (uint64_t)MIN(model->unfound, model->sought) * 100 / model->sought;
	if (percent >= (model->verdict == GUEST_HOLDING ? 60 : 80))
		model->verdict = GUEST_HOLDING;
	else if (starved && !keeps_none)
		model->verdict = GUEST_OUTRUNNING;
	else if (model->found_absent)
		model->verdict = GUEST_OPAQUE;
	else if (model->verdict != GUEST_OPAQUE)
		model->verdict = GUEST_SEARCHING;
	model->barren_scans =
		model->verdict == GUEST_OPAQUE && percent < 25 ? model->barren_scans + 1 : 0;
	model->sought = model->unfound = 0;
	model->found_absent = false;
}

void model_update(struct guest *guest, uint32_t unplaced)
{
	struct eviction_model *model = &guest->model;
	bool starved = guest->cut_short || (guest->throttled && unplaced / 2 > scan_step(guest));

	ASSERT_LOCKED(&guest->lock);
	model->starved |= starved;
	learn_age_locked(guest);
	judge_rescues_locked(guest);
	judge_search_locked(guest, starved);
	if (model->verdict == GUEST_HOLDING && model->failure != GUEST_NONE)
		guest->state = model->failure;
	else if (model->verdict != GUEST_NONE)
		guest->state = model->verdict;
	guest->holds = guest->state == GUEST_HOLDING;
	if (model->barren_scans >= MAX_BARREN_SCANS)
		guest->ignored_until = monotonic_now() + MAX(2 * SECOND, 200 * model->scan_cost);
}

void model_check_overdue(struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	if (guest->model.pending <= MAX_PENDING_STEPS * (uint64_t)scan_step(guest))
		return;
	guest->holds = false;
	/* With a very small scan_cpu, the scan may take minutes to reach this verdict. */
	if (guest->throttled && guest->state != GUEST_OPAQUE)
		guest->state = GUEST_OUTRUNNING;
}
