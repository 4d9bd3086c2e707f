/*
 * What scans and rescues say about a guest: the age at which it evicts, and whether the cache can
 * leave blocks to it.
 *
 * Leaving a block to a guest is a bet that it will be found and then rescued. Where that bet is
 * lost, the cache would run empty and do worse than admission by frequency. So both halves are
 * judged by their results, and a guest that fails either gets the frequency rule until it passes.
 */
#include "guest/internal.h"

/* Fewer blocks than this say nothing about a guest. */
#define MIN_JUDGED 64
#define MIN_LOSSES 16

/* A guest that drops its cache now and then fails a period or two, which is no verdict. */
#define MAX_FAILED_PERIODS 2
#define MIN_GOOD_PERIODS 2

/* After so many searches that find next to nothing, a sample now and then is enough. */
#define MAX_BARREN_SCANS 3

/* So many scans' worth of unfound blocks make about an eviction age. */
#define MAX_PENDING_STEPS 3

/* A block that outlives its rescue by this factor has been held twice for most of its stay. */
#define MAX_EARLINESS 4

void model_note_departure(struct guest *guest, const struct entry *entry)
{
	struct habits *habits = &guest->habits;
	bool too_early = habits->age && age_of(guest, entry) / MAX_EARLINESS > habits->age;

	if (entry->settled && !entry->refuted && !too_early)
		habits->in_time++;
	else
		habits->mistimed++;
}

static void learn_age(struct guest *guest)
{
	struct habits *habits = &guest->habits;
	struct survival *survival = &guest->view->survival;
	ticks interval = habits->scanned_tick - habits->learned_tick, cliff;
	bool evicts;

	/* A few losses may be deleted files, so those of short scans are gathered. */
	if (interval < scan_step(guest) / 2)
		return;
	/* A guest that is evicting loses about as much as it is handed. */
	evicts = survival->lost >= MIN_LOSSES &&
		 survival->lost + habits->rereads >= scan_step(guest) / 8;
	cliff = evicts ? survival_cliff(survival) : 0;
	/* The first evictions came before their age was known, and say nothing of the rescues. */
	if (cliff && !habits->age)
		habits->mistimed = 0;
	/* Too early costs a little room, and too late a read: so it falls at once, and rises
	 * slowly. */
	if (cliff)
		habits->age =
			habits->age && cliff > habits->age ? habits->age / 2 + cliff / 2 : cliff;
	else if (habits->age && !evicts)
		habits->age = MIN((uint64_t)habits->age + interval,
				  MAX(habits->age, guest->figures.ram_bytes / BLOCK_BYTES));
	/* Pages that go to other uses than reads, such as new data, are lost without a report. */
	if (survival->lost)
		habits->rescued_at_eviction =
			(1 - habits->wiped) * habits->reported_losses >= 0.9 * survival->lost;
	habits->reported_losses = 0;
	*survival = (struct survival){ 0 };
	habits->learned_tick = habits->scanned_tick;
	habits->rereads = 0;
}

static enum guest_state failure_of(const struct habits *habits)
{
	if (habits->trimmed > habits->mistimed)
		return GUEST_OVERSIZED;
	return habits->starved ? GUEST_OUTRUNNING : GUEST_ERRATIC;
}

/* A period fails if more than a third of the blocks that left were not rescued in time. */
static void judge_rescues(struct guest *guest)
{
	struct habits *habits = &guest->habits;
	uint32_t unrescued = habits->mistimed + habits->trimmed;

	if (habits->in_time + unrescued < MAX(MIN_JUDGED, scan_step(guest) / 2))
		return;
	if (unrescued > habits->in_time / 2 && is_rescued_from(guest)) {
		habits->good_periods = 0;
		/* Scans that lack the time for a known eviction age will not do better by waiting.
		 */
		if (++habits->failed_periods > MAX_FAILED_PERIODS ||
		    (habits->age && habits->starved))
			habits->failure = failure_of(habits);
	} else if (++habits->good_periods >= MIN_GOOD_PERIODS) {
		habits->failed_periods = 0;
		habits->failure = GUEST_NONE;
	}
	habits->in_time = habits->mistimed = habits->trimmed = 0;
	habits->starved = false;
}

static void judge_search(struct guest *guest, bool starved)
{
	struct habits *habits = &guest->habits;
	/* However late a search comes, it finds the newest blocks of a guest that keeps any. */
	bool keeps_none =
		habits->found_absent && guest->figures.held_bytes < FEWEST_TICKS * BLOCK_BYTES;
	uint64_t percent;

	if (habits->sought < MIN_JUDGED)
		return;
	percent = 100 - (uint64_t)MIN(habits->unfound, habits->sought) * 100 / habits->sought;
	if (percent >= (habits->verdict == GUEST_HOLDING ? 60 : 80))
		habits->verdict = GUEST_HOLDING;
	else if (starved && !keeps_none)
		habits->verdict = GUEST_OUTRUNNING;
	else if (habits->found_absent)
		habits->verdict = GUEST_OPAQUE;
	else if (habits->verdict != GUEST_OPAQUE)
		habits->verdict = GUEST_SEARCHING;
	habits->barren_scans =
		habits->verdict == GUEST_OPAQUE && percent < 25 ? habits->barren_scans + 1 : 0;
	habits->sought = habits->unfound = 0;
	habits->found_absent = false;
}

void model_update(struct guest *guest, uint32_t unplaced)
{
	struct habits *habits = &guest->habits;
	bool starved = guest->cut_short || (guest->throttled && unplaced / 2 > scan_step(guest));

	habits->starved |= starved;
	learn_age(guest);
	judge_rescues(guest);
	judge_search(guest, starved);
	if (habits->verdict == GUEST_HOLDING && habits->failure != GUEST_NONE)
		guest->state = habits->failure;
	else if (habits->verdict != GUEST_NONE)
		guest->state = habits->verdict;
	guest->holds = guest->state == GUEST_HOLDING;
	if (habits->barren_scans >= MAX_BARREN_SCANS)
		guest->ignored_until = monotonic_now() + MAX(2 * SECOND, 200 * habits->scan_cost);
}

void model_check_overdue(struct guest *guest)
{
	if (guest->habits.pending <= MAX_PENDING_STEPS * (uint64_t)scan_step(guest))
		return;
	guest->holds = false;
	/* With a very small scan_cpu the scan may take minutes to end and say so. */
	if (guest->throttled && guest->state != GUEST_OPAQUE)
		guest->state = GUEST_OUTRUNNING;
}
