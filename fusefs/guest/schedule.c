/*
 * When to scan a guest, and how fast. A guest has a scan thread only while a scan is owed.
 *
 * All scans draw on one token bucket, which fills at the rate of scan_cpu. A scan is urgent if the
 * guest's traffic or another guest's miss calls for it, and may then empty the bucket. Other scans,
 * and sweeps, run only while it is half full, so they get what the busy guests leave over.
 */
#include "guest/internal.h"

/* A scan that is not urgent waits for a pause in the guest's I/O, but not for ever. */
#define QUIET_TIME (250 * MILLISECOND)
#define MAX_SCAN_DELAY (30 * SECOND)

/* Scans are charged after each SLICE of processor time. The bucket fills in SAVING_TIME. */
#define SLICE MILLISECOND
#define SAVING_TIME (200 * MILLISECOND)

/*
 * A scan may also spend what has gone unused since its guest's previous one, up to this long ago.
 * A large guest's scans are seconds apart, and one that had to crawl would locate blocks too late
 * for their rescue.
 */
#define MAX_REST (5 * SECOND)

/*
 * Scans that are not urgent also have a budget for each guest: one part in IDLE_SHARE of a core,
 * plus some time for each block that it is handed. So a trickle of I/O does not cost a scan at each
 * pause. What a guest has earned lapses once it has only trickled for EARNED_LIFETIME.
 */
#define IDLE_SHARE 2000
#define EARNED_PER_TICK (20 * MICROSECOND)
#define MAX_EARNED (200 * MILLISECOND)
#define EARNED_LIFETIME (60 * SECOND)

/* For guest_set_scan(). */
#define POLL_INTERVAL (200 * MICROSECOND)
#define SCAN_TIMEOUT (120 * SECOND)

ticks scan_step(const struct guest *guest)
{
	const struct eviction_model *model = &guest->model;
	ticks lifetime = model->age ? model->age : model->proven_age;

	ASSERT_LOCKED(&guest->lock);
	/* While the cache has room for everything, little depends on knowing where blocks are. */
	return MAX(lifetime / (cache_is_full(guest->set->cache) ? 3 : 2), MIN_TICKS);
}

/* Whether traffic since the latest scan began calls for another, even if that one still runs. */
static bool next_is_due_locked(const struct guest *guest)
{
	return guest->model.asked || guest->model.now - guest->model.scan_began >= scan_step(guest);
}

static bool is_owed_locked(const struct guest *guest)
{
	return guest->model.active_since || guest->model.asked;
}

/* How much sooner a guest may have its next non-urgent scan, for being handed these blocks. */
static nanoseconds rest_earned_by(ticks handed)
{
	return MIN(handed * EARNED_PER_TICK, MAX_EARNED) * IDLE_SHARE;
}

static nanoseconds due_time_locked(const struct guest *guest)
{
	const struct eviction_model *model = &guest->model;

	if (next_is_due_locked(guest) || guest->hurried_all)
		return 0;
	return MAX(MIN(model->active_since + MAX_SCAN_DELAY, model->active_at + QUIET_TIME),
		   model->rested_at - rest_earned_by(unscanned(guest)));
}

/*
 * Takes `used` processor time out of the token bucket, unless guest_set_scan() is waiting. The
 * bucket is kept as the time until which the scans so far have used up scan_cpu.
 */
static void pay_locked(struct guest *guest, struct scan_meter *meter, nanoseconds used)
{
	struct guest_set *set = guest->set;
	nanoseconds before = set->scans_paid_until, now = monotonic_now();
	nanoseconds earliest = MIN(now - SAVING_TIME, MAX(meter->rested_since, now - MAX_REST));

	ASSERT_LOCKED(&guest->lock);
	meter->paid += used;
	meter->total += used;
	guest->figures.scan_cpu += used;
	while (!guest->hurried &&
	       !atomic_compare_exchange_weak(
		       &set->scans_paid_until, &before,
		       MAX(before, earliest) + (nanoseconds)((double)used * 100 / set->scan_cpu)))
		;
}

static int await_allowance_locked(struct guest *guest, const struct view *view, bool urgent,
				  bool optional)
{
	nanoseconds paid_until_seen = guest->set->scans_paid_until;

	ASSERT_LOCKED(&guest->lock);
	while (guest->view == view) {
		nanoseconds paid_until = guest->set->scans_paid_until, until;

		/*
		 * Urgent work waits only for the overdraft that there was when it began to wait, so
		 * that guests take turns. That time moves earlier only if scan_cpu is changed.
		 */
		paid_until_seen = MIN(paid_until_seen, paid_until);
		guest->yielding = optional || !(urgent || next_is_due_locked(guest));
		until = guest->yielding ? paid_until + SAVING_TIME / 2 : paid_until_seen;
		if (guest->hurried || monotonic_now() >= until)
			break;
		guest->throttled = true;
		if (optional && next_is_due_locked(guest)) {
			guest->yielding = false;
			return -EAGAIN;
		}
		wait_until(&guest->scan_wanted, &guest->lock, MIN(until, monotonic_now() + SECOND));
	}
	guest->yielding = false;
	return guest->view == view ? 0 : -ECANCELED;
}

int scan_pace(struct guest *guest, const struct view *view, struct scan_meter *meter, bool optional)
{
	nanoseconds used = clock_now(CLOCK_THREAD_CPUTIME_ID) - meter->paid;

	if (used < SLICE && !optional)
		return 0;
	WITH_LOCK(&guest->lock);

	pay_locked(guest, meter, used);
	return await_allowance_locked(guest, view, meter->urgent, optional);
}

bool scan_give_way(struct guest *guest)
{
	WITH_LOCK(&guest->lock);
	bool due = guest->model.now - guest->model.scan_began >= scan_step(guest);

	guest->cut_short |= due && guest->throttled;
	return due;
}

/* Waits until a scan is due, and returns a reference to the view, or NULL if no scan is owed. */
static struct view *await_scan(struct guest *guest, struct scan_meter *meter)
{
	WITH_LOCK(&guest->lock);

	guest->waiting = true;
	while (is_owed_locked(guest) && monotonic_now() < due_time_locked(guest))
		wait_until(&guest->scan_wanted, &guest->lock,
			   MIN(due_time_locked(guest), monotonic_now() + MAX_SCAN_DELAY));
	guest->waiting = guest->throttled = guest->cut_short = false;
	if (is_owed_locked(guest))
		await_allowance_locked(guest, guest->view, false, false);
	guest->scanning = is_owed_locked(guest);
	meter->total = 0;
	meter->handed = unscanned(guest);
	meter->urgent = next_is_due_locked(guest);
	return guest->scanning ? view_get(guest) : NULL;
}

static void charge_scan(struct guest *guest, struct scan_meter *meter)
{
	struct eviction_model *model = &guest->model;
	WITH_LOCK(&guest->lock);

	pay_locked(guest, meter, clock_now(CLOCK_THREAD_CPUTIME_ID) - meter->paid);
	model->rested_at = MAX(model->rested_at - rest_earned_by(meter->handed),
			       monotonic_now() - MAX_EARNED * IDLE_SHARE);
	if (meter->handed >= MIN_TICKS || !model->busy_at)
		model->busy_at = monotonic_now();
	else if (monotonic_now() - model->busy_at > EARNED_LIFETIME)
		model->rested_at = MAX(model->rested_at, monotonic_now());
	if (!meter->urgent && !guest->hurried)
		model->rested_at += meter->total * IDLE_SHARE;
	meter->rested_since = monotonic_now();
}

static void run_scans(void *argument)
{
	CLEANUP(guest_put) struct guest *guest = argument;
	struct scan_meter meter = { .rested_since = monotonic_now() };

	for (struct view *view; (view = await_scan(guest, &meter)); view_put(&view)) {
		scan_guest(guest, view, &meter);
		charge_scan(guest, &meter);
		rescue_between_scans(guest);
		/* The time of rescues is counted in rescue_cpu, and not charged to scan_cpu. */
		meter.paid = clock_now(CLOCK_THREAD_CPUTIME_ID);
	}
}

void schedule_scan(struct guest *guest)
{
	ASSERT_LOCKED(&guest->lock);
	if (!is_owed_locked(guest))
		return;
	guest_start_thread(guest, &guest->scanning, "scan", run_scans);
	if ((guest->waiting || guest->yielding) && next_is_due_locked(guest))
		pthread_cond_signal(&guest->scan_wanted);
}

/* A guest's counts of requests begun and scans finished when guest_set_scan() was called. */
struct backlog {
	uint64_t requests, scans;
};

static bool has_caught_up(struct guest *guest, const struct backlog *backlog)
{
	WITH_LOCK(&guest->lock);
	bool rests = !guest->scanning ||
		     (guest->waiting && is_owed_locked(guest) && due_time_locked(guest));

	if (guest->requests_ended < backlog->requests)
		return false;
	/* A busy guest's scans never stop, so wait only for the present one and the two after it.
	 */
	return (rests && !guest->rescuing) || guest->figures.scans >= backlog->scans + 3;
}

static struct backlog hurry(struct guest *guest, bool only_due, int change)
{
	WITH_LOCK(&guest->lock);

	guest->hurried += change;
	guest->hurried_all += only_due ? 0 : change;
	pthread_cond_signal(&guest->scan_wanted);
	return (struct backlog){ guest->requests_begun, guest->figures.scans };
}

static int catch_up(struct guest *guest, bool only_due, const atomic_bool *stopping)
{
	nanoseconds deadline = monotonic_now() + SCAN_TIMEOUT;
	struct backlog backlog = hurry(guest, only_due, 1);
	int error = 0;

	while (!error && !has_caught_up(guest, &backlog)) {
		usleep(POLL_INTERVAL / MICROSECOND);
		if (*stopping)
			error = -ECANCELED;
		else if (monotonic_now() > deadline)
			error = -ETIMEDOUT;
	}
	hurry(guest, only_due, -1);
	return error;
}

int guest_set_scan(struct guest_set *set, bool only_due, const atomic_bool *stopping)
{
	size_t count;
	AUTO_FREE struct guest **guests = guest_set_get_all(set, &count);
	int error = 0;

	for (size_t i = 0; i < count; i++) {
		if (!error)
			error = catch_up(guests[i], only_due, stopping);
		guest_put(&guests[i]);
	}
	return error;
}
