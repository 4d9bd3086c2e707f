/* What a mount tells peerd unasked: what it holds, what it would lend, and what it could yield. */
#include "common/stats/counters.h"
#include "peer/internal.h"

#define BUSY_INTERVAL (50 * MILLISECOND)
#define IDLE_INTERVAL (500 * MILLISECOND)

/* Offers to yield about 160 MiB a second. */
#define PROPOSALS_PER_TURN 10

struct chores {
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
static bool send_holdings(struct chores *chores)
{
	block_key *holdings = (block_key *)chores->buffer.bytes;
	bool any = false;
	ssize_t count;

	while ((count = feed_take_holdings(chores->feed, holdings,
					   chores->buffer.size / sizeof(*holdings) / 2)) > 0) {
		attachment_send(chores->attachment, (struct frame_header){ .type = FRAME_HOLDINGS },
				&(struct iovec){ holdings, count * sizeof(*holdings) }, 1);
		any = true;
		/* Under steady load there is always a little more, which can wait for the next
		 * batch. */
		if (count < (ssize_t)FRAME_MOST_BLOCKS)
			break;
	}
	chores->overflowed |= count < 0;
	return any;
}

static bool send_lent(struct chores *chores)
{
	struct lent_block *blocks = (struct lent_block *)chores->buffer.bytes;
	size_t count, total = 0;

	do {
		count = feed_take_lent(chores->feed, blocks, FRAME_MOST_BLOCKS);
		if (count)
			attachment_send(chores->attachment,
					(struct frame_header){ .type = FRAME_LEND },
					&(struct iovec){ blocks, count * sizeof(*blocks) }, 1);
		total += count;
	} while (count == FRAME_MOST_BLOCKS && total < 16 * (size_t)FRAME_MOST_BLOCKS);
	counter_add(COUNTER_PEER_LENT, total);
	return total;
}

static bool keep_publishing(void *context)
{
	struct chores *chores = context;

	send_holdings(chores);
	return !chores->overflowed && !chores->attachment->over;
}

static void start_afresh(struct chores *chores)
{
	cache_cursor cursor = 0;

	chores->overflowed = false;
	feed_restart(chores->feed, chores->publishing);
	attachment_send(chores->attachment,
			(struct frame_header){ .type = FRAME_HOLDINGS, .flags = FLAG_RESET }, NULL,
			0);
	if (!chores->publishing)
		return;
	do
		cache_publish(chores->peers->cache, &cursor);
	while (keep_publishing(chores) && cursor);
	guest_set_publish(chores->peers->guests, keep_publishing, chores);
}

static void propose(struct chores *chores)
{
	struct digest digests[CACHE_MOST_PROPOSED];
	struct wanted_block blocks[CACHE_MOST_PROPOSED];
	size_t count = cache_propose(chores->peers->cache, &chores->cursor, digests);

	for (size_t i = 0; i < count; i++)
		blocks[i] = (struct wanted_block){ .digest = &digests[i] };
	ask_about_blocks(chores->peers, FRAME_KEEP, blocks, count);
	for (size_t i = 0; i < count; i++)
		cache_conclude(chores->peers->cache, &digests[i], blocks[i].kept);
	chores->laps -= !chores->cursor;
}

/* Goes through the whole cache at least once after it was last short of room. */
static bool yield_shared_blocks(struct chores *chores)
{
	uint64_t pressure =
		counter_value(COUNTER_CACHE_EVICTED) + counter_value(COUNTER_CACHE_REFUSED);

	if (pressure != chores->pressure)
		chores->laps = 2;
	chores->pressure = pressure;
	if (!peers_may_answer(chores->peers) || !chores->laps)
		return false;
	if (monotonic_now() - chores->proposed_at < BUSY_INTERVAL)
		return true;
	chores->proposed_at = monotonic_now();
	for (int turn = 0; turn < PROPOSALS_PER_TURN && (!turn || chores->cursor); turn++)
		propose(chores);
	return true;
}

void run_chores(void *argument)
{
	struct attachment *attachment = argument;
	struct chores chores = {
		.attachment = attachment,
		.peers = attachment->peers,
		.feed = cache_feed(attachment->peers->cache),
		.buffer = buffer_get(FRAME_MOST_BYTES),
	};

	while (chores.buffer.bytes && !attachment->over) {
		bool wanted = chores.peers->flags & STATE_PUBLISH, busy;

		if (wanted != chores.publishing || chores.overflowed) {
			chores.publishing = wanted;
			start_afresh(&chores);
		}
		busy = send_holdings(&chores) || chores.overflowed;
		busy |= send_lent(&chores);
		busy |= yield_shared_blocks(&chores);
		/* The jitter keeps two hosts from proposing the same blocks to each other every
		 * time. */
		feed_wait(chores.feed, monotonic_now() + (busy ? BUSY_INTERVAL : IDLE_INTERVAL) +
					       (nanoseconds)(random_seed() % BUSY_INTERVAL) / 4);
	}
	feed_restart(chores.feed, false);
	buffer_put(&chores.buffer);
}
