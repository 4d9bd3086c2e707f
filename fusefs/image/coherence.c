/*
 * Tells our own changes to a file from anyone else's. The file version (size, mtime, ctime and
 * birth time) is compared before a change of ours and taken anew after it, so any other difference
 * is another writer, and invalidates the digests.
 *
 * On network storage each of those is a round trip, which would triple the cost of a write. But
 * while a writer holds a guest's locks, nobody who honours them writes. So its changes form bursts:
 * the version is compared before the first, and taken half a second after the last, off the request
 * path. The price is that a change by someone who ignores the locks can hide in a burst. Locks can
 * also be lost with a lease, and the next owner's writes must not pass for ours, so a version that
 * cannot be shown to date from the burst invalidates the digests.
 *
 * A timestamp has a tick, and a second change within one tick leaves no trace. So nothing is
 * learned under another writer's version until its tick is over, and after a change of our own the
 * tick is waited out before the writer's close or unlock returns. Where ticks are whole seconds,
 * that window is too wide to trust, and a write of ours invalidates the digests as another's would.
 *
 * docs/design/index.md lists the changes that can still go unseen.
 */
#include <fcntl.h>

#include "common/base/log.h"
#include "image/internal.h"

#define REVALIDATE_INTERVAL (500 * MILLISECOND)
#define FINE_TICK (20 * MILLISECOND)
#define COARSE_TICK (2 * SECOND)
#define SERVER_CLOCK_SKEW (60 * SECOND)

/* A burst ends after this pause, which leaves the other half of the window for the stat. */
#define BURST_PAUSE (500 * MILLISECOND)
/* On network storage, a change this soon after a burst's last write is taken for part of it. */
#define BURST_WINDOW SECOND
/* The reply to a write that took longer may have been held up while the lease ran out. */
#define SLOW_WRITE (10 * SECOND)

struct stat_call {
	const struct image *image;
	int error;
	struct statx status;
};

/* Bypasses the attribute cache, where another's write could hide until it is taken for ours. */
static void stat_afresh(void *argument)
{
	struct stat_call *call = argument;

	call->error =
		backing_renew_attributes(call->image->attributes_fd)
			?: checked(statx(call->image->fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC,
					 STATX_SIZE | STATX_MTIME | STATX_CTIME | STATX_BTIME,
					 &call->status));
}

static int take_file_version(struct image *image, struct file_version *file_version)
{
	struct stat_call call = { .image = image };

	/*
	 * A local filesystem answers from memory; any other may block, so a helper thread asks it.
	 * Tasks hold file_version_lock here, so an image occupies only one helper this way.
	 */
	if (image->local_clock)
		stat_afresh(&call);
	else
		task_call(stat_afresh, &call);
	if (call.error)
		return call.error;
	*file_version = (struct file_version){
		.size = call.status.stx_size,
		.mtime = statx_time(call.status.stx_mtime),
		.ctime = statx_time(call.status.stx_ctime),
		.birth = call.status.stx_mask & STATX_BTIME ? statx_time(call.status.stx_btime) : 0,
	};
	return 0;
}

/* Whether the filesystem seems to keep timestamps in whole seconds. */
static bool is_coarse(const struct file_version *file_version)
{
	return file_version->ctime % SECOND == 0;
}

/* Whether the known version's timestamp tick has passed, so that any new change will move it. */
static bool tick_is_over_locked(const struct image *image)
{
	nanoseconds tick = is_coarse(&image->file_version) ? COARSE_TICK : 0;
	nanoseconds skew = image->local_clock ? 0 : SERVER_CLOCK_SKEW;

	ASSERT_VERSION_LOCKED(image);
	/* Any write to an empty file changes its size. */
	return !image->file_version.size ||
	       clock_now(CLOCK_REALTIME_COARSE) > image->file_version.ctime + tick + skew ||
	       monotonic_now() > image->file_version_seen_at + tick + FINE_TICK;
}

static void set_file_version_locked(struct image *image, const struct file_version *file_version)
{
	ASSERT_VERSION_LOCKED(image);
	image->file_version = *file_version;
	image->file_version_seen_at = monotonic_now();
	image->size = file_version->size;
}

/* The order matters: a reader that sees the new map ID must also see that it may not learn. */
static void invalidate_digests_locked(struct image *image)
{
	ASSERT_VERSION_LOCKED(image);
	image->version_is_stable = false;
	map_invalidate(image->map);
	image->changing_until = monotonic_now() + MAX(QUIET_TIME, COARSE_TICK);
}

/* Someone else has written, or may have, and that write may still be landing. */
static void suspect_other_writer_locked(struct image *image)
{
	ASSERT_VERSION_LOCKED(image);
	invalidate_digests_locked(image);
	image->quiet_at = image->in_use ? monotonic_now() + QUIET_TIME : 0;
}

/* Keeps the digests across a change of ours, unless it was a write with coarse timestamps. */
static void accept_own_file_version_locked(struct image *image,
					   const struct file_version *file_version)
{
	bool coarse_write =
		is_coarse(file_version) && (file_version->mtime != image->file_version.mtime ||
					    file_version->mtime == file_version->ctime);

	ASSERT_VERSION_LOCKED(image);
	set_file_version_locked(image, file_version);
	if (coarse_write)
		invalidate_digests_locked(image);
}

/* Uses both clocks: the monotonic one stops while the host is suspended, and a lease does not. */
static nanoseconds time_since_write_locked(const struct image *image)
{
	ASSERT_VERSION_LOCKED(image);
	return MAX(monotonic_now() - image->written_at,
		   clock_now(CLOCK_REALTIME) - image->written_at_wall);
}

/* Whether a file version that has just been read shows no change later than the burst's. */
static bool dates_from_burst_locked(const struct image *image,
				    const struct file_version *file_version)
{
	ASSERT_VERSION_LOCKED(image);
	if (file_version->size != image->size)
		return false;
	if (image->local_clock)
		return file_version->ctime <= image->written_at_wall;
	if (time_since_write_locked(image) <= BURST_WINDOW)
		return true;
	/*
	 * The version was read late. But the server's clock had reached the previous version's
	 * ctime when we read that one, which bounds how long after our last write the new ctime can
	 * be.
	 */
	return file_version->ctime - image->file_version.ctime <=
	       image->written_at - image->file_version_seen_at + BURST_WINDOW;
}

/*
 * On NFS a process can die while its direct write is still on the way to the server. A buffered
 * read waits for all direct I/O on the file.
 */
static void await_stray_writes(const struct image *image)
{
	char byte;

	if (pread(image->fd, &byte, 1, 0) > 0)
		backing_drop_pages(image->fd, 0, 1);
}

/* Takes over the stored digests, if they hold for the first version that is seen of the file. */
static void adopt_locked(struct image *image, const struct file_version *file_version)
{
	bool touched = map_adopt(image->map, file_version, immutable_identity_locked(image));

	image->adopted = true;
	if (image->bypass ||
	    (touched && immutable_check_sample_locked(image, file_version->size) != PROMISE_KEPT))
		invalidate_digests_locked(image);
	else if (touched)
		map_note_touch(image->map);
	set_file_version_locked(image, file_version);
	if (is_coarse(file_version) && !tick_is_over_locked(image))
		image->changing_until = monotonic_now() + COARSE_TICK;
}

/* Whether an immutable image has only had its times changed. */
static bool is_touch_locked(struct image *image, const struct file_version *file_version)
{
	return has_promise(image) && monotonic_now() >= image->forgives_at &&
	       differs_only_in_times(file_version, &image->file_version) &&
	       immutable_check_sample_locked(image, file_version->size) == PROMISE_KEPT;
}

static void note_other_change_locked(struct image *image, const struct file_version *file_version)
{
	if (is_touch_locked(image, file_version)) {
		map_note_touch(image->map);
	} else {
		counter_add(COUNTER_INDEX_INVALIDATED, !map_is_empty(image->map));
		suspect_other_writer_locked(image);
		/* The promise takes effect anew once the file is at rest, unless it is broken. */
		image->immutable = image->immutable && !has_promise(image);
	}
	set_file_version_locked(image, file_version);
}

/* Reads the file version, and invalidates the digests unless our own changes account for it. */
static int compare_file_version_locked(struct image *image)
{
	nanoseconds now = monotonic_now();
	struct file_version file_version = { 0 };
	bool after_burst;
	int error;

	ASSERT_VERSION_LOCKED(image);
	if (!image->adopted && !image->local_clock && image->set->stray_writes)
		await_stray_writes(image);
	error = take_file_version(image, &file_version);
	/* After an error the old version stays, so the next comparison invalidates the digests. */
	after_burst = !image->writers && atomic_exchange(&image->in_burst, false);
	image->burst_ends_at = 0;
	if (error)
		return error;
	if (!image->adopted) {
		adopt_locked(image, &file_version);
	} else if (image->writers) {
		image->size = file_version.size;
	} else if (after_burst && dates_from_burst_locked(image, &file_version)) {
		accept_own_file_version_locked(image, &file_version);
	} else if (after_burst || !file_version_equal(&file_version, &image->file_version)) {
		note_other_change_locked(image, &file_version);
	}
	immutable_follow_locked(image, true);
	image->checked_at = now;
	return 0;
}

int image_revalidate(struct image *image)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	return compare_file_version_locked(image);
}

static bool check_is_due(const struct image *image)
{
	return monotonic_now() - image->checked_at > REVALIDATE_INTERVAL;
}

int coherence_check(struct image *image, uint64_t end)
{
	if (end <= image->size && !check_is_due(image))
		return 0;
	WITH_TASK_LOCK(&image->file_version_lock);

	return end > image->size || check_is_due(image) ? compare_file_version_locked(image) : 0;
}

void image_revalidate_soon(struct image *image)
{
	if (!check_is_due(image))
		return;
	image->wants_check = true;
	committer_poke(image->set);
}

nanoseconds image_changing_until(const struct image *image)
{
	return image->changing_until;
}

uint64_t image_size(const struct image *image)
{
	return image->size;
}

void image_set_expect_stray_writes(struct image_set *set)
{
	set->stray_writes = true;
}

bool coherence_may_learn(struct image *image)
{
	if (image->version_is_stable || image->bypass)
		return image->version_is_stable;
	WITH_TASK_LOCK(&image->file_version_lock);

	if (image->adopted && !image->bypass && monotonic_now() >= image->quiet_at &&
	    tick_is_over_locked(image))
		image->version_is_stable = true;
	return image->version_is_stable;
}

bool coherence_is_at_rest(struct image *image, struct file_version *file_version)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	*file_version = image->file_version;
	return !image->writers && !image->in_burst && !image->changed && !image->bypass &&
	       monotonic_now() >= image->quiet_at && tick_is_over_locked(image);
}

/* The latest time at which the current file version becomes safe to learn under. */
static nanoseconds version_stable_at(struct image *image)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	return MAX(image->quiet_at, image->file_version_seen_at + FINE_TICK +
					    (is_coarse(&image->file_version) ? COARSE_TICK : 0));
}

void coherence_await(struct image *image, nanoseconds timeout)
{
	nanoseconds deadline = monotonic_now() + timeout;

	while (!coherence_may_learn(image) && !image->bypass &&
	       version_stable_at(image) < deadline && monotonic_now() < deadline)
		sleep_for(MILLISECOND);
}

void image_hand_over(struct image *image)
{
	nanoseconds seen_at;

	image_await_learning(image);
	task_mutex_lock(&image->file_version_lock);
	if (image->in_burst && !image->writers)
		compare_file_version_locked(image);
	seen_at = image->file_version_seen_at;
	/* A newer version means that the mount still has a writer, which will hand over in turn. */
	while (image->file_version_seen_at == seen_at && !tick_is_over_locked(image)) {
		/*
		 * With no digests to lose, it is better to stop learning than to wait out a coarse
		 * tick.
		 */
		if (is_coarse(&image->file_version) && map_is_empty(image->map)) {
			invalidate_digests_locked(image);
			break;
		}
		task_mutex_unlock(&image->file_version_lock);
		sleep_for(MILLISECOND);
		task_mutex_lock(&image->file_version_lock);
	}
	task_mutex_unlock(&image->file_version_lock);
	/* Write intents that stayed would let a crash hide the next writer's first seconds. */
	if (atomic_exchange(&image->changed, false)) {
		image->wants_intents_cleared = true;
		committer_poke(image->set);
	}
}

/*
 * During a bypass, another writer's changes can hide among ours. So the digests are invalidated
 * both when it starts and when it ends.
 */
void coherence_follow_bypass(struct image *image)
{
	WITH_TASK_LOCK(&image->file_version_lock);
	bool was = atomic_exchange(&image->bypass, image->wants_bypass);

	if (image->adopted && was != image->bypass) {
		invalidate_digests_locked(image);
		committer_poke(image->set);
	}
}

void coherence_report_stale(struct image *image, map_id id)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	compare_file_version_locked(image);
	/* If the digests have been invalidated since the lookup, the mismatch is explained. */
	if (map_current(image->map) != id)
		return;
	invalidate_digests_locked(image);
	if (image->immutable)
		image->broken_identity = image->identity;
	counter_add(COUNTER_INDEX_STALE, 1);
	committer_poke(image->set);
	WITH_LOCK(&image->set->lock);

	log_warning("%s changed though its timestamps did not, and its digests are dropped; check "
		    "the storage, and that nothing else writes the image",
		    image->path);
}

void coherence_note_error(struct image *image, const struct backing *backing, int error)
{
	/* NFS has no error of its own for a lost lock: it gives EIO, or EBADF for a truncation. */
	if (backing->locks == LOCKS_NONE || image->local_clock ||
	    (error != -EIO && error != -EBADF))
		return;
	WITH_TASK_LOCK(&image->file_version_lock);

	suspect_other_writer_locked(image);
	committer_poke(image->set);
}

bool coherence_freeze(struct image *image, bool clear_intents)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	/* While a change of ours is in progress, the file version would tell us nothing. */
	if (!image->writers && compare_file_version_locked(image))
		invalidate_digests_locked(image);
	return map_freeze(image->map, &image->file_version, clear_intents);
}

int coherence_outdate_record(struct image *image, nanoseconds not_before)
{
	nanoseconds wait = MIN(not_before - clock_now(CLOCK_REALTIME), 10 * SECOND);
	nanoseconds deadline = monotonic_now() + MAX(wait, 0) + SERVER_CLOCK_SKEW;
	struct file_version before = { 0 }, after = { 0 };
	int error = map_cancel_promise(image->map) ?: take_file_version(image, &before);

	sleep_for(wait);
	while (!error) {
		error = checked(utimensat(AT_FDCWD, fd_path(image->fd).text, NULL, 0))
				?: take_file_version(image, &after);
		if (after.ctime != before.ctime && after.ctime > not_before)
			break;
		if (monotonic_now() > deadline)
			error = -EIO;
		sleep_for(FINE_TICK);
	}
	if (!error)
		error = image_flush(image);
	if (!error)
		map_disown(image->map);
	return error;
}

void coherence_catch_up(struct image *image)
{
	WITH_TASK_LOCK(&image->file_version_lock);
	bool wanted = atomic_exchange(&image->wants_check, false);

	if (wanted || (image->burst_ends_at && monotonic_now() >= image->burst_ends_at))
		compare_file_version_locked(image);
}

/*
 * Whether a change may skip the checks of the file version around it. Either a guest's locks keep
 * other writers out, or the image is bypassed, and has no digests that they could make stale.
 */
static bool forms_bursts(const struct change *change)
{
	return change->backing &&
	       (change->backing->locks == LOCKS_OF_GUEST || change->image->bypass);
}

int coherence_begin_change(const struct change *change)
{
	struct image *image = change->image;
	WITH_TASK_LOCK(&image->file_version_lock);
	bool continues_burst = image->in_burst && forms_bursts(change) &&
			       time_since_write_locked(image) < BURST_PAUSE;
	int error = image->writers || continues_burst ? 0 : compare_file_version_locked(image);

	if (!error) {
		image->writers++;
		image->burst_ends_at = 0;
	}
	return error;
}

void coherence_end_change(const struct change *change, int error, uint64_t end)
{
	struct image *image = change->image;
	nanoseconds now = monotonic_now(), wall = clock_now(CLOCK_REALTIME);
	bool in_burst = forms_bursts(change), was_in_burst;
	WITH_TASK_LOCK(&image->file_version_lock);

	ASSERT(image->writers);
	if (change->sets_size || end > image->size)
		image->size = end;
	image->written_at = MAX(image->written_at, now);
	image->written_at_wall = MAX(image->written_at_wall, wall);
	if (in_burst && !image->local_clock && now - change->began > SLOW_WRITE)
		suspect_other_writer_locked(image);
	/* Storage has accepted the write, so the locks still hold, and reads need not check. */
	if (in_burst && !error)
		image->checked_at = now;
	if (--image->writers)
		return;
	was_in_burst = atomic_exchange(&image->in_burst, true);
	/* Without a guest's locks, the change is a burst by itself, which ends now. */
	if (!in_burst) {
		compare_file_version_locked(image);
		return;
	}
	image->burst_ends_at = image->written_at + BURST_PAUSE;
	if (!was_in_burst)
		committer_poke(image->set);
}
