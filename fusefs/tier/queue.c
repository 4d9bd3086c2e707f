/*
 * Admission to the disk tier, and the queue of blocks that wait to be written.
 *
 * While there is a free segment, every block that is read is admitted. After that, a block has to
 * have been read clearly more often than those that it would displace, which are the blocks of the
 * least used segment. So a backup or any other single pass gets nothing in, and a loop that is
 * larger than the tier keeps a stable part of itself there without writing anything.
 *
 * Reads that RAM has served count too. Otherwise the most used blocks of all would look unused, and
 * would be missing after a reboot.
 */
#include "common/stats/counters.h"
#include "tier/internal.h"

/* The queue bridges the disk's hiccups. A disk that is slower than the reads loses the excess. */
#define MAX_BATCHES 16

/* A batch that is not full is written after BATCH_DELAY, if it is worth a table of contents. */
#define BATCH_DELAY SECOND
#define MIN_BATCH_BLOCKS 16

#define STALL_TIME (5 * SECOND)
#define ROOM_TIMEOUT (100 * MILLISECOND)

/*
 * tier_pace() delays no read of fewer blocks than MIN_PACED_BLOCKS, and none by more than
 * MAX_PACING_DELAY for each batch's worth, with which the queue bridges a hiccup of 0.2 s. A disk
 * that averages more than MAX_BATCH_TIME for a batch is too slow to be waited for.
 */
#define MIN_PACED_BLOCKS 32
#define MAX_PACING_DELAY (16 * MILLISECOND)
#define MAX_BATCH_TIME (8 * MILLISECOND)

/* A warmed block starts with the uses that make an eviction keep it. */
static const unsigned int uses_of[] = { [TIER_BACKUP] = 0, [TIER_READ] = 1, [TIER_WARM] = 2 };

bool tier_is_stalled(struct tier *tier)
{
	nanoseconds began = tier->io_began;

	if (!began || monotonic_now() - began < STALL_TIME)
		return false;
	if (!tier->trouble_at[TROUBLE_SLOW])
		tier_complain(tier, TROUBLE_SLOW, "its disk has not answered for seconds");
	return true;
}

static bool accepts_blocks(const struct tier *tier)
{
	nanoseconds resumes_at = tier->writes_resume_at;

	return tier->state != TIER_UNUSABLE && !tier->paused &&
	       (!resumes_at || monotonic_now() >= resumes_at);
}

/*
 * A lead of one is not enough, since in a loop the block that was read last always has it. A
 * segment that is not full counts as padded with blocks that nobody uses.
 */
bool beats_victim(const struct tier *tier, unsigned int uses)
{
	uint32_t victim = tier->victim;
	struct segment_use use;
	uint64_t blocks;

	if (victim == NO_SEGMENT)
		return true;
	use = catalog_segment_use(tier->catalog, victim);
	blocks = MAX(use.blocks, SEGMENT_BYTES / BLOCK_BYTES);
	return 2 * blocks * uses >= 2 * (uint64_t)use.uses + 3 * blocks;
}

static bool add_batch_locked(struct tier *tier)
{
	struct buffer buffer = { 0 };

	ASSERT_LOCKED(&tier->lock);
	if (tier->batches < MAX_BATCHES)
		buffer = buffer_get(BATCH_BLOCKS * BLOCK_BYTES);
	if (!buffer.bytes)
		return false;
	tier->filling = must_alloc(sizeof(*tier->filling));
	tier->filling->buffer = buffer;
	tier->filling->began = monotonic_now();
	STAILQ_INSERT_TAIL(&tier->queue, tier->filling, link);
	tier->batches++;
	return true;
}

static bool enqueue(struct tier *tier, block_key key, const void *block, unsigned int uses,
		    bool warmed)
{
	struct batch *batch;
	WITH_LOCK(&tier->lock);

	if (!tier->filling && !add_batch_locked(tier))
		return false;
	batch = tier->filling;
	memcpy(batch->buffer.bytes + batch->count * BLOCK_BYTES, block, BLOCK_BYTES);
	batch->keys[batch->count] = key;
	batch->uses[batch->count] = uses;
	batch->warmed[batch->count] = warmed;
	if (++batch->count == BATCH_BLOCKS) {
		tier->filling = NULL;
		wait_queue_wake_all(&tier->work);
	}
	return true;
}

void tier_offer(struct tier *tier, const struct digest *digest, const void *block,
		enum tier_use use)
{
	block_key key = digest_key(digest);
	unsigned int uses = uses_of[use];

	if (!tier)
		return;
	bump(&tier->recent_uses, use == TIER_READ);
	if (catalog_use(tier->catalog, key, uses) || !accepts_blocks(tier))
		return;
	if (tier->victim != NO_SEGMENT && use != TIER_WARM) {
		uses = use == TIER_READ ? catalog_use_ghost(tier->catalog, key) : 0;
		if (!beats_victim(tier, uses)) {
			counter_add(COUNTER_DISK_REFUSED, 1);
			return;
		}
	}
	if (!enqueue(tier, key, block, uses, use == TIER_WARM)) {
		counter_add(COUNTER_DISK_SKIPPED, 1);
		tier_is_stalled(tier);
	}
}

bool tier_keep(struct tier *tier, const struct digest *digest)
{
	return tier && catalog_use(tier->catalog, digest_key(digest), uses_of[TIER_WARM]);
}

/* One hiccup must not make a quick disk look slow. */
void queue_note_batch_time(struct tier *tier, nanoseconds time)
{
	tier->batch_time += (MIN(time, 8 * MAX_BATCH_TIME) - tier->batch_time) / 32;
}

void tier_pace(struct tier *tier, size_t blocks)
{
	nanoseconds now, began, deadline;

	if (!tier || blocks < MIN_PACED_BLOCKS || tier->victim != NO_SEGMENT || tier->rate ||
	    tier->batch_time > MAX_BATCH_TIME)
		return;
	began = tier->io_began;
	now = monotonic_now();
	if (began && now - began > READ_TIMEOUT)
		return;
	deadline = now + MAX_PACING_DELAY * (nanoseconds)blocks / BATCH_BLOCKS;
	WITH_LOCK(&tier->lock);

	while (tier->batches > MAX_BATCHES / 4 &&
	       wait_queue_wait(&tier->progress, &tier->lock, deadline))
		;
}

/* Each of several threads may go on to offer a whole batch, so a quarter of the queue is room. */
bool tier_await_room(struct tier *tier)
{
	nanoseconds deadline = monotonic_now() + ROOM_TIMEOUT;

	if (!tier)
		return true;
	WITH_LOCK(&tier->lock);

	while (tier->batches > MAX_BATCHES / 4 && accepts_blocks(tier) && !tier_is_stalled(tier))
		if (!wait_queue_wait(&tier->progress, &tier->lock, deadline))
			return false;
	return true;
}

struct batch *queue_take_locked(struct tier *tier, bool any)
{
	struct batch *batch = STAILQ_FIRST(&tier->queue);

	ASSERT_LOCKED(&tier->lock);
	if (!batch)
		return NULL;
	if (batch == tier->filling) {
		if (!any && (batch->count < MIN_BATCH_BLOCKS ||
			     monotonic_now() - batch->began < BATCH_DELAY))
			return NULL;
		tier->filling = NULL;
	}
	STAILQ_REMOVE_HEAD(&tier->queue, link);
	return batch;
}

void queue_release(struct tier *tier, struct batch *batch)
{
	buffer_put(&batch->buffer);
	free(batch);
	WITH_LOCK(&tier->lock);

	tier->batches--;
	wait_queue_wake_all(&tier->progress);
}

void queue_clear(struct tier *tier)
{
	for (size_t left = MAX_BATCHES; left; left--) {
		struct batch *batch;

		pthread_mutex_lock(&tier->lock);
		batch = queue_take_locked(tier, true);
		pthread_mutex_unlock(&tier->lock);
		if (!batch)
			return;
		queue_release(tier, batch);
	}
}
