/* What a mount tells peerd unasked: what it holds, what it would lend, and what it could yield. */
#include "common/stats/counters.h"
#include "peer/internal.h"

#define BUSY_INTERVAL (50 * MILLISECOND)
#define IDLE_INTERVAL (500 * MILLISECOND)

/* Offers to yield about 160 MiB a second. */
#define PROPOSALS_PER_TURN 10

struct publisher {
	struct attachment *attachment;
	struct peers *peers;
	struct feed *feed;
	struct buffer buffer;
	bool publishing, overflowed;

	uint64_t pressure;   /* blocks evicted and refused so far */
	cache_cursor cursor; /* of the proposals */
	int laps;	     /* ends of the cache that they have yet to pass */
	nanoseconds proposed_at;
};

/* Each of these returns whether there was anything to do. */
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

/* Goes through the whole cache at least once after it was last short of room. */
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
