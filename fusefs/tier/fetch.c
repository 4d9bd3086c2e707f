/*
 * Reads blocks from the disk tier, and checks them.
 *
 * A read of a disk cannot be cancelled. So the disk reads into a buffer of its own, and if it takes
 * too long, the caller leaves that buffer behind and goes to storage. The tier is then passed over
 * until those reads have ended and for a while after, so only the first requests pay for a stall.
 */
#include "common/stats/counters.h"
#include "tier/internal.h"

/* After a late read, the tier is passed over for this many times as long as that took. */
#define PAUSE_FACTOR 10
#define MAX_PAUSE (60 * SECOND)

/* A disk that answers in time but is too slow (see slowness.h) is passed over for this long. */
#define SLOW_PAUSE (10 * SECOND)

/* How long after the worker's start a lookup may wait for the catalog to be loaded. */
#define LOAD_TIMEOUT (200 * MILLISECOND)

#define MAX_BUFFER_BYTES (2 * MIB)

/* A block that the catalog lists, and the request that reads it. */
struct located {
	struct wanted_block *wanted;
	struct place place;
	size_t request;
};

struct late_reads {
	struct tier *tier;
	nanoseconds began;
	struct buffer buffer;
	struct io_batch *batch;
	struct io_request *requests;
	size_t request_count, bytes, count;
	struct located blocks[];
};

static bool may_read(struct tier *tier)
{
	nanoseconds resumes_at = tier->reads_resume_at;

	return (tier->state == TIER_READY || tier->state == TIER_LOADING) && !tier->late_reads &&
	       !tier->paused && (!resumes_at || monotonic_now() >= resumes_at);
}

bool tier_has(struct tier *tier, const struct digest *digest)
{
	struct place place;

	return tier && may_read(tier) &&
	       catalog_find(tier->catalog, digest_key(digest), &place) >= 0;
}

static void await_load(struct tier *tier)
{
	WITH_LOCK(&tier->lock);

	while (tier->state < TIER_READY &&
	       wait_queue_wait(&tier->progress, &tier->lock, tier->opened_at + LOAD_TIMEOUT))
		;
}

/* Reads whole blocks, as direct I/O requires. Neighbouring records share a request. */
static void plan_read(struct late_reads *reads, struct wanted_block *wanted, struct place place)
{
	uint64_t offset = place.start * UNIT_BYTES, start = offset - offset % BLOCK_BYTES;
	uint64_t end = roundup(offset + place.units * UNIT_BYTES, BLOCK_BYTES);
	struct io_request *last = &reads->requests[MAX(reads->request_count, 1) - 1];
	uint64_t covered = reads->request_count ? last->offset + last->length : 0;

	if (reads->bytes + (end - start) > MAX_BUFFER_BYTES)
		return;
	if (!reads->request_count || start < last->offset || start > covered) {
		last = &reads->requests[reads->request_count++];
		*last = (struct io_request){ .fd = reads->tier->fds[FILE_BLOCKS], .offset = start };
		covered = start;
	}
	last->length += end - MIN(end, covered);
	reads->bytes += end - MIN(end, covered);
	reads->blocks[reads->count++] = (struct located){ wanted, place, reads->request_count - 1 };
}

/* Returns NULL if the catalog has none of the blocks. */
static struct late_reads *plan_reads(struct tier *tier, struct wanted_block *blocks, size_t count)
{
	struct late_reads *reads = NULL;
	struct place place;

	for (size_t i = 0; i < count; i++) {
		if (blocks[i].found ||
		    catalog_find(tier->catalog, digest_key(blocks[i].digest), &place) < 0)
			continue;
		if (!reads) {
			reads = must_alloc(sizeof(*reads) + (count - i) * sizeof(struct located));
			reads->requests = must_alloc((count - i) * sizeof(*reads->requests));
			reads->tier = tier;
		}
		plan_read(reads, &blocks[i], place);
	}
	return reads;
}

static void free_reads(struct late_reads *reads)
{
	buffer_put(&reads->buffer);
	free(reads->requests);
	free(reads);
}

/*
 * Serves a block that matches its digest, and has the catalog forget any other, so that it can be
 * admitted again. A mismatch is no damage if the catalog has confused two blocks, or if the segment
 * was reused during the read, in which case the entry has gone already.
 */
static void check_block(struct tier *tier, const struct located *located,
			const struct io_request *request)
{
	size_t at = located->place.start * UNIT_BYTES - request->offset;
	block_key key = digest_key(located->wanted->digest);
	uint8_t room[BLOCK_BYTES];
	const void *block = NULL;
	struct digest digest;

	if (request->result >= (ssize_t)(at + located->place.units * UNIT_BYTES))
		block = record_unpack((uint8_t *)request->buffer + at, located->place.units, room);
	if (block) {
		digest_compute(block, &digest);
		if (wanted_accept_hashed(located->wanted, block, &digest) ||
		    catalog_confuses(tier->catalog, key, digest_key(&digest)))
			return;
	}
	if (!catalog_remove(tier->catalog, key, located->place))
		return;
	if (request->result < 0)
		tier_complain(tier, TROUBLE_FAILING, strerror((int)-request->result));
	else
		tier_complain(tier, TROUBLE_DAMAGED, "one did not match its digest");
}

void tier_note_storage(struct tier *tier, nanoseconds time)
{
	if (tier)
		slowness_note_storage(&tier->slowness, time);
}

static void note_latency(struct tier *tier, nanoseconds began)
{
	nanoseconds now = monotonic_now();

	if (!slowness_note_disk(&tier->slowness, began, now))
		return;
	tier->reads_resume_at = now + SLOW_PAUSE;
	tier_complain(tier, TROUBLE_SLOW, "its reads take far longer than the storage's");
}

struct late_reads *tier_fetch(struct tier *tier, struct wanted_block *blocks, size_t count)
{
	struct late_reads *reads;
	uint8_t *next;

	if (tier && count && tier->state < TIER_READY &&
	    monotonic_now() < tier->opened_at + LOAD_TIMEOUT)
		await_load(tier);
	if (!tier || !may_read(tier) || !(reads = plan_reads(tier, blocks, count)))
		return NULL;
	reads->buffer = buffer_get(reads->bytes);
	if (!(next = reads->buffer.bytes)) {
		free_reads(reads);
		return NULL;
	}
	for (size_t i = 0; i < reads->request_count; next += reads->requests[i++].length)
		reads->requests[i].buffer = next;
	reads->began = monotonic_now();
	reads->batch = io_begin(&tier->reads, reads->requests, reads->request_count);
	if (!io_await(reads->batch, reads->began + READ_TIMEOUT)) {
		tier->late_reads++;
		tier_complain(tier, TROUBLE_SLOW, "a read has taken half a second");
		return reads;
	}
	io_end(reads->batch);
	note_latency(tier, reads->began);
	for (size_t i = 0; i < reads->count; i++)
		check_block(tier, &reads->blocks[i], &reads->requests[reads->blocks[i].request]);
	free_reads(reads);
	return NULL;
}

void tier_await_late(struct late_reads **late)
{
	struct late_reads *reads = *late;
	nanoseconds now;

	if (!reads)
		return;
	io_end(reads->batch);
	now = monotonic_now();
	reads->tier->reads_resume_at = now + MIN((now - reads->began) * PAUSE_FACTOR, MAX_PAUSE);
	reads->tier->late_reads--;
	free_reads(reads);
	*late = NULL;
}
