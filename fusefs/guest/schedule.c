/* When to scan a guest, and how fast. A guest has a scan thread only while a scan is owed. */
#include "guest/state.h"

#define QUIET_TIME (250 * MILLISECOND)
#define LONGEST_DELAY (30 * SECOND)

/* Scans pay for their processor time this often, and may save up an allowance for this long. */
#define SLICE (10 * MILLISECOND)
#define SAVING_TIME (200 * MILLISECOND)

ticks scan_step(const struct guest *guest)
{
	const struct habits *habits = &guest->habits;
	ticks lifetime = habits->age ?: habits->proven_age;

	/* While the cache has room for everything, little depends on knowing where blocks are. */
	return MAX(lifetime / (cache_is_full(guest->set->cache) ? 4 : 2), FEWEST_TICKS);
}

static bool is_urgent(const struct guest *guest)
{
	return guest->habits.asked || unscanned(guest) >= scan_step(guest);
}

static nanoseconds due_time(const struct guest *guest)
{
	const struct habits *habits = &guest->habits;
	/* A trickle of I/O is not worth a scan at each pause. */
	nanoseconds rested =
		habits->scanned_at + habits->scan_cost * 1000 / MAX(unscanned(guest), 1);

	if (is_urgent(guest))
		return 0;
	return MIN(habits->active_since + LONGEST_DELAY,
		   MAX(habits->active_at + QUIET_TIME, rested));
}

static bool await_allowance(struct guest *guest, const struct view *view)
{
	nanoseconds until = guest->set->scans_paid_until;
	WITH_LOCK(&guest->lock);

	/* The debt shrinks only if scan_cpu is changed. */
	while (guest->view == view &&
	       monotonic_now() < (until = MIN(until, guest->set->scans_paid_until)))
		wait_until(&guest->scan_wanted, &guest->lock, MIN(until, monotonic_now() + SECOND));
	return guest->view == view;
}

bool scan_pace(struct guest *guest, const struct view *view, struct scan_meter *meter, bool all)
{
	struct guest_set *set = guest->set;
	nanoseconds used = clock_now(CLOCK_THREAD_CPUTIME_ID) - meter->paid;
	nanoseconds before = set->scans_paid_until, earliest;

	if (used < SLICE && !all)
		return true;
	meter->paid += used;
	meter->total += used;
	earliest = monotonic_now() - SAVING_TIME;
	while (!atomic_compare_exchange_weak(
		&set->scans_paid_until, &before,
		MAX(before, earliest) + (nanoseconds)((double)used * 100 / set->scan_cpu)))
		;
	return all || await_allowance(guest, view);
}

/* Returns NULL once no scan is owed. */
static struct view *await_scan(struct guest *guest)
{
	WITH_LOCK(&guest->lock);

	guest->waiting = true;
	while (guest->habits.active_since && monotonic_now() < due_time(guest))
		wait_until(&guest->scan_wanted, &guest->lock, due_time(guest));
	guest->scanning = guest->habits.active_since;
	guest->waiting = false;
	return guest->scanning ? view_get(guest) : NULL;
}

static void run_scans(void *argument)
{
	CLEANUP(guest_put) struct guest *guest = argument;

	for (struct view *view; (view = await_scan(guest)); view_put(&view)) {
		struct scan_meter meter = { .paid = clock_now(CLOCK_THREAD_CPUTIME_ID) };

		if (await_allowance(guest, view)) {
			scan_guest(guest, view, &meter);
			rescue_blocks(guest);
		}
	}
}

void schedule_scan(struct guest *guest)
{
	if (!guest->habits.active_since)
		return;
	guest_start_thread(guest, &guest->scanning, "scan", run_scans);
	if (guest->waiting && is_urgent(guest))
		pthread_cond_signal(&guest->scan_wanted);
}
