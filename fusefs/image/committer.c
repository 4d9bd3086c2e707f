/*
 * Commits digests, renews write intents and ends bursts of writes, all off the request path. One
 * thread decides what is due, and each job gets a thread of its own, so that an fsync on stalled
 * storage holds up no other image.
 */
#include "image/internal.h"

#define TICK (500 * MILLISECOND)
/* The tick while no image has work. */
#define IDLE_TICK (2 * SECOND)
#define FIRST_SWEEP SECOND
#define SWEEP_INTERVAL (600 * SECOND)
#define MAX_COMMITS 16

int image_commit(struct image *image, bool clear_intents)
{
	int error = 0;
	WITH_LOCK(&image->committing);

	image_refresh_path(image, -1);
	image->guest_has_flushed = false;
	if (clear_intents)
		image_await_learning(image);
	if (coherence_freeze(image, clear_intents))
		error = image_flush(image);
	return map_commit(image->map) ?: error;
}

static void end_job(struct image *image, enum job_kind kind)
{
	struct image_set *set = image->set;

	pthread_mutex_lock(&set->lock);
	image->running[kind] = false;
	pthread_mutex_unlock(&set->lock);
	registry_end_job(image);
	WITH_LOCK(&set->lock);

	set->commits -= kind == JOB_COMMIT;
	pthread_cond_broadcast(&set->wake);
}

static void run_check(void *image)
{
	coherence_catch_up(image);
	end_job(image, JOB_CHECK);
}

static void run_renewal(void *argument)
{
	struct image *image = argument;

	map_renew(image->map);
	end_job(image, JOB_RENEW);
}

static void run_commit(void *argument)
{
	struct image *image = argument;

	image_commit(image,
		     atomic_exchange(&image->wants_intents_cleared, false) || !image->in_use);
	end_job(image, JOB_COMMIT);
}

/* Sweeps for deleted images if that is due, and otherwise only collects the index's garbage. */
static void run_cleaning(void *argument)
{
	struct image_set *set = argument;
	bool sweep = monotonic_now() >= set->sweep_at;

	if (sweep) {
		sweep_deleted_images(set);
		image_set_record_promises(set);
	} else {
		WITH_LOCK(&set->sweeping);

		store_collect(set->store, &set->stopping);
	}
	WITH_LOCK(&set->lock);

	if (sweep)
		set->sweep_at = monotonic_now() + SWEEP_INTERVAL;
	set->cleaning = false;
	pthread_cond_broadcast(&set->wake);
}

/*
 * A commit's flush holds up a guest's writes until the device has emptied its cache. So while a
 * guest is writing, a commit that is not yet pressing waits for a pause, or for the guest's own
 * flush.
 */
static bool should_commit(struct image *image, enum map_work work)
{
	if (work != WORK_LARGE)
		return work > WORK_LARGE;
	return image->guest_has_flushed || monotonic_now() - image->guest_wrote_at > TICK;
}

static bool commit_is_due_locked(struct image *image)
{
	unsigned int small_jobs = image->running[JOB_CHECK] + image->running[JOB_RENEW];

	ASSERT_LOCKED(&image->set->lock);
	/* A closed image is due even with no work, since the end of its job is what frees it. */
	if (!image->opens)
		return !image->jobs;
	return image->jobs == small_jobs &&
	       (image->wants_intents_cleared || should_commit(image, map_work(image->map)));
}

/* Does nothing if the image has such a job running already, or no thread can be started. */
static void start_job_locked(struct image *image, enum job_kind kind, const char *name,
			     void (*run)(void *))
{
	ASSERT_LOCKED(&image->set->lock);
	if (image->running[kind] || thread_group_start(&image->set->background, name, run, image))
		return;
	image->running[kind] = true;
	image->jobs++;
	image->set->commits += kind == JOB_COMMIT;
}

/*
 * Starts the image's due jobs, and returns when to look at it again. Renewals and checks have their
 * own threads, so that they never queue behind a commit's fsync.
 */
static nanoseconds start_image_jobs_locked(struct image *image, nanoseconds now)
{
	nanoseconds burst_ends_at = image->burst_ends_at;

	ASSERT_LOCKED(&image->set->lock);
	if (image->set->commits < MAX_COMMITS && commit_is_due_locked(image))
		start_job_locked(image, JOB_COMMIT, "commit", run_commit);
	if (map_needs_renewal(image->map))
		start_job_locked(image, JOB_RENEW, "renew", run_renewal);
	if (image->wants_check || (burst_ends_at && burst_ends_at <= now))
		start_job_locked(image, JOB_CHECK, "file-version", run_check);
	if (burst_ends_at > now)
		return MIN(burst_ends_at, now + TICK);
	if (image->jobs || image->changed || image->in_burst || map_work(image->map) != WORK_NONE)
		return now + TICK;
	return now + IDLE_TICK;
}

/* Starts all jobs that are due, and returns when to look again. */
static nanoseconds start_due_jobs_locked(struct image_set *set)
{
	nanoseconds now = monotonic_now(), next = now + IDLE_TICK;

	ASSERT_LOCKED(&set->lock);
	if (!set->cleaning && (now >= set->sweep_at || store_has_garbage(set->store)))
		set->cleaning = !thread_group_start(&set->background, "sweep", run_cleaning, set);
	if (set->commits || set->cleaning || set->sweep_at < next)
		next = now + TICK;
	for (struct table_link *link = NULL; (link = table_next(&set->images, link));)
		next = MIN(next,
			   start_image_jobs_locked(container_of(link, struct image, link), now));
	return set->images.count ? next : MAX(next, set->sweep_at);
}

static void schedule(void *argument)
{
	struct image_set *set = argument;
	WITH_LOCK(&set->lock);

	while (!set->stopping) {
		set->poked = false;
		wait_until(&set->wake, &set->lock, start_due_jobs_locked(set));
	}
}

int committer_start(struct image_set *set)
{
	set->sweep_at = monotonic_now() + FIRST_SWEEP;
	return thread_group_start(&set->background, "committer", schedule, set);
}

void committer_stop(struct image_set *set)
{
	pthread_mutex_lock(&set->lock);
	set->stopping = true;
	pthread_cond_broadcast(&set->wake);
	pthread_mutex_unlock(&set->lock);
	thread_group_wait(&set->background);
}

void committer_poke(struct image_set *set)
{
	if (!atomic_exchange(&set->poked, true)) {
		WITH_LOCK(&set->lock);

		pthread_cond_broadcast(&set->wake);
	}
}

void committer_note_work(struct image *image)
{
	if ((!image->running[JOB_COMMIT] && should_commit(image, map_work(image->map))) ||
	    (!image->running[JOB_RENEW] && map_needs_renewal(image->map)))
		committer_poke(image->set);
}
