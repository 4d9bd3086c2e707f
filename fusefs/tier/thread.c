/*
 * The disk tier's thread. It alone opens, writes and syncs the files, so a disk that stalls holds
 * up nothing else.
 */
#include "common/stats/counters.h"
#include "tier/internal.h"

#define TICK SECOND
#define ANNOUNCE_INTERVAL (2 * MILLISECOND)

/* Unless the writes never pause, a power cut loses the blocks of about this long. */
#define SYNC_INTERVAL (10 * SECOND)

/* The counts are halved after this many reads for each block that the tier can hold. */
#define AGEING_PERIOD 8

/* What the thread is to do next. */
struct turn {
	struct batch *batch;
	uint64_t asked[TIER_REQUESTS];
	bool wanted[TIER_REQUESTS];
	bool stopping;
};

/* The last write, which the rate limit makes the next one wait for. */
struct pacing {
	nanoseconds began;
	uint64_t bytes;
};

static nanoseconds next_write_at(const struct tier *tier, struct pacing pacing)
{
	uint64_t rate = tier->rate;

	return rate ? pacing.began + (nanoseconds)(pacing.bytes * SECOND / rate) : 0;
}

static struct turn await_turn(struct tier *tier, struct pacing pacing, nanoseconds deadline)
{
	struct turn turn = { 0 };
	nanoseconds write_at;
	WITH_LOCK(&tier->lock);

	do {
		bool asked = turn.stopping = tier->stopping;

		for (int request = 0; request < TIER_REQUESTS; request++) {
			turn.asked[request] = tier->asked[request];
			turn.wanted[request] = tier->asked[request] != tier->done[request];
			asked |= turn.wanted[request];
		}
		turn.wanted[REQUEST_SYNC] |= tier->stops_durably;
		turn.wanted[REQUEST_FLUSH] = asked;
		if (asked)
			break;
		write_at = next_write_at(tier, pacing);
		if (monotonic_now() < write_at)
			write_at = MIN(write_at, deadline);
		else if (tier->paused || !(turn.batch = queue_take_locked(tier, false)))
			write_at = deadline;
	} while (!turn.batch &&
		 (wait_queue_wait(&tier->work, &tier->lock, write_at) || write_at < deadline));
	return turn;
}

static void write_batch(struct tier *tier, struct batch *batch)
{
	if (monotonic_now() >= tier->writes_resume_at)
		writer_write(tier, batch);
	else
		counter_add(COUNTER_DISK_SKIPPED, batch->count);
	queue_release(tier, batch);
}

/* Writes what is queued now, regardless of the rate. Later blocks could keep it going for ever. */
static void flush(struct tier *tier)
{
	size_t left;

	pthread_mutex_lock(&tier->lock);
	for (left = tier->batches; left; left--) {
		struct batch *batch = queue_take_locked(tier, true);

		pthread_mutex_unlock(&tier->lock);
		write_batch(tier, batch);
		pthread_mutex_lock(&tier->lock);
	}
	pthread_mutex_unlock(&tier->lock);
	writer_save_toc(tier);
}

static void answer_requests(struct tier *tier, const struct turn *turn)
{
	if (turn->wanted[REQUEST_DROP]) {
		queue_clear(tier);
		segments_clear(tier);
	}
	flush(tier);
	if (turn->wanted[REQUEST_SYNC])
		files_sync(tier);
	segments_review(tier);
	WITH_LOCK(&tier->lock);

	memcpy(tier->done, turn->asked, sizeof(tier->done));
	wait_queue_wake_all(&tier->progress);
}

static void tend(struct tier *tier)
{
	uint64_t capacity = tier->usable_segments * (SEGMENT_BYTES / BLOCK_BYTES);

	if (files_replace_deleted(tier))
		segments_clear(tier);
	writer_save_toc(tier);
	if (tier->recent_uses > AGEING_PERIOD * capacity) {
		tier->recent_uses = 0;
		catalog_age(tier->catalog);
	}
	segments_review(tier);
}

static void serve(struct tier *tier)
{
	nanoseconds tick_at = 0, sync_at = monotonic_now() + SYNC_INTERVAL;
	struct pacing pacing = { 0 };
	struct turn turn = { 0 };

	while (!turn.stopping && tier->state == TIER_READY) {
		turn = await_turn(tier, pacing,
				  !tier->paused && announce_some(tier)
					  ? monotonic_now() + ANNOUNCE_INTERVAL
					  : tick_at);
		if (turn.stopping && tier->paused)
			break;
		if (turn.batch) {
			uint64_t before = counter_value(COUNTER_DISK_WRITTEN_BYTES);

			pacing.began = monotonic_now();
			write_batch(tier, turn.batch);
			queue_note_batch_time(tier, monotonic_now() - pacing.began);
			pacing.bytes = counter_value(COUNTER_DISK_WRITTEN_BYTES) - before;
		} else if (turn.wanted[REQUEST_FLUSH]) {
			answer_requests(tier, &turn);
		}
		if (turn.stopping || monotonic_now() < tick_at)
			continue;
		tick_at = monotonic_now() + TICK;
		if (tier->paused)
			continue;
		tend(tier);
		/* A sync would stop the writes for a while, so it waits until they have paused. */
		if (monotonic_now() >= sync_at && monotonic_now() - pacing.began > TICK / 4) {
			files_sync(tier);
			sync_at = monotonic_now() + SYNC_INTERVAL;
		}
	}
}

void run_tier(void *argument)
{
	struct tier *tier = argument;

	if (!files_open(tier)) {
		tier_set_state(tier, TIER_UNUSABLE);
	} else {
		tier_set_state(tier, TIER_LOADING);
		segments_load(tier);
		serve(tier);
	}
	queue_clear(tier);
}
