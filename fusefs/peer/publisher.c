/*
 * The publisher is the thread that does a mount's background work for its peers. It tells peerd
 * which blocks the mount has gained and lost, and passes on blocks for a lender. While the cache is
 * short of room, it also asks which of its blocks other mounts will keep, so that those can be
 * evicted first; cache/sharing.h explains that agreement.
 *
 * Changes and lent blocks come through the cache's feed, so no request waits for peerd on their
 * account. If the feed overflows, changes have been lost, and the publisher starts over with all
 * that the mount holds.
 */
#include "common/stats/counters.h"
#include "peer/internal.h"

#define BUSY_INTERVAL (50 * MILLISECOND)
#define IDLE_INTERVAL (500 * MILLISECOND)

/* With CACHE_MAX_PROPOSED blocks each and a turn every BUSY_INTERVAL, this is about 160 MiB/s. */
#define PROPOSALS_PER_TURN 10

struct publisher {
	struct attachment *attachment;
	struct peers *peers;
	struct feed *feed;
	struct buffer buffer;
	bool publishing, overflowed;

	uint64_t pressure;   /* blocks evicted and refused so far */
	cache_cursor cursor; /* how far through the cache the proposals are */
	int laps;	     /* how often the cursor has yet to reach the cache's end */
	nanoseconds proposed_at;
};

/* This, send_lent() and yield_shared_blocks() return whether there was anything to do. */
static bool send_holdings(struct publisher *publisher)
{
	block_key *holdings = (block_key *)publisher->buffer.bytes;
	bool any = false;
	ssize_t count;

	while ((count = feed_take_holdings(publisher->feed, holdings,
					   publisher->buffer.size / sizeof(*holdings) / 2)) > 0) {
		attachment_send(publisher->attachment,
				(struct frame_header){ .type = FRAME_HOLDINGS },
				&(struct iovec){ holdings, count * sizeof(*holdings) }, 1);
		any = true;
		/* Under steady load there is always a little more, which can wait for the next
		 * batch. */
		if (count < (ssize_t)FRAME_MAX_BLOCKS)
			break;
	}
	publisher->overflowed |= count < 0;
	return any;
}

static bool send_lent(struct publisher *publisher)
{
	struct lent_block *blocks = (struct lent_block *)publisher->buffer.bytes;
	size_t count, total = 0;

	do {
		count = feed_take_lent(publisher->feed, blocks, FRAME_MAX_BLOCKS);
		if (count)
			attachment_send(publisher->attachment,
					(struct frame_header){ .type = FRAME_LEND },
					&(struct iovec){ blocks, count * sizeof(*blocks) }, 1);
		total += count;
	} while (count == FRAME_MAX_BLOCKS && total < 16 * (size_t)FRAME_MAX_BLOCKS);
	counter_add(COUNTER_PEER_LENT, total);
	return total;
}

static bool keep_publishing(void *context)
{
	struct publisher *publisher = context;

	send_holdings(publisher);
	return !publisher->overflowed && !publisher->attachment->over;
}

/* Makes peerd forget this mount's blocks, and if it wants them, announces all of them again. */
static void start_afresh(struct publisher *publisher)
{
	cache_cursor cursor = 0;

	publisher->overflowed = false;
	feed_restart(publisher->feed, publisher->publishing);
	attachment_send(publisher->attachment,
			(struct frame_header){ .type = FRAME_HOLDINGS, .flags = FLAG_RESET }, NULL,
			0);
	if (!publisher->publishing)
		return;
	do
		cache_publish(publisher->peers->cache, &cursor);
	while (keep_publishing(publisher) && cursor);
	guest_set_publish(publisher->peers->guests, keep_publishing, publisher);
}

/* Asks who will keep the next batch of the cache's blocks, and yields those that someone will. */
static void propose(struct publisher *publisher)
{
	struct digest digests[CACHE_MAX_PROPOSED];
	struct wanted_block blocks[CACHE_MAX_PROPOSED];
	size_t count = cache_propose(publisher->peers->cache, &publisher->cursor, digests);

	for (size_t i = 0; i < count; i++)
		blocks[i] = (struct wanted_block){ .digest = &digests[i] };
	ask_about_blocks(publisher->peers, FRAME_KEEP, blocks, count);
	for (size_t i = 0; i < count; i++)
		cache_conclude(publisher->peers->cache, &digests[i], blocks[i].kept);
	publisher->laps -= !publisher->cursor;
}

/*
 * Proposes blocks until the whole cache has been covered since it was last short of room. The
 * cursor may be anywhere at that time, so it has to reach the end twice.
 */
static bool yield_shared_blocks(struct publisher *publisher)
{
	uint64_t pressure =
		counter_value(COUNTER_CACHE_EVICTED) + counter_value(COUNTER_CACHE_REFUSED);

	if (pressure != publisher->pressure)
		publisher->laps = 2;
	publisher->pressure = pressure;
	if (!peers_may_answer(publisher->peers) || !publisher->laps)
		return false;
	if (monotonic_now() - publisher->proposed_at < BUSY_INTERVAL)
		return true;
	publisher->proposed_at = monotonic_now();
	for (int turn = 0; turn < PROPOSALS_PER_TURN && (!turn || publisher->cursor); turn++)
		propose(publisher);
	return true;
}

void run_publisher(void *argument)
{
	struct attachment *attachment = argument;
	struct publisher publisher = {
		.attachment = attachment,
		.peers = attachment->peers,
		.feed = cache_feed(attachment->peers->cache),
		.buffer = buffer_get(FRAME_MAX_BYTES),
	};

	while (publisher.buffer.bytes && !attachment->over) {
		bool wanted = publisher.peers->flags & STATE_PUBLISH, busy;

		if (wanted != publisher.publishing || publisher.overflowed) {
			publisher.publishing = wanted;
			start_afresh(&publisher);
		}
		busy = send_holdings(&publisher) || publisher.overflowed;
		busy |= send_lent(&publisher);
		busy |= yield_shared_blocks(&publisher);
		/* The jitter keeps two hosts from proposing the same blocks to each other every
		 * time. */
		feed_wait(publisher.feed, monotonic_now() + (busy ? BUSY_INTERVAL : IDLE_INTERVAL) +
						  (nanoseconds)(random_seed() % BUSY_INTERVAL) / 4);
	}
	feed_restart(publisher.feed, false);
	buffer_put(&publisher.buffer);
}
