/* The feed's two bounded queues: a ring of changes in holdings, and a stack of blocks to lend. */
#include "cache/feed.h"

#define MAX_HOLDINGS 65536
#define MAX_LENT 384
#define LAST_EPOCH 15

struct feed {
	_Atomic feed_epoch epoch; /* the current epoch; 0 while the feed is off */
	atomic_bool lending;

	pthread_mutex_t lock; /* guards the rest, and changes of `epoch` */
	pthread_cond_t wake;
	bool woken, overflowed;
	feed_epoch last_epoch;
	size_t first, count, lent_count;
	block_key holdings[MAX_HOLDINGS];
	struct lent_block lent[MAX_LENT];
};

struct feed *feed_create(void)
{
	struct feed *feed = must_alloc(sizeof(*feed));

	pthread_mutex_init(&feed->lock, NULL);
	return feed;
}

void feed_destroy(struct feed *feed)
{
	pthread_mutex_destroy(&feed->lock);
	free(feed);
}

static void wake_locked(struct feed *feed)
{
	ASSERT_LOCKED(&feed->lock);
	feed->woken = true;
	pthread_cond_signal(&feed->wake);
}

static void add_holding_locked(struct feed *feed, block_key key, bool held)
{
	ASSERT_LOCKED(&feed->lock);
	feed->overflowed |= feed->count == MAX_HOLDINGS;
	if (!feed->overflowed)
		feed->holdings[(feed->first + feed->count++) % MAX_HOLDINGS] =
			(key & ~HOLDING_ADDED) | held;
	if (feed->count == MAX_HOLDINGS / 8)
		wake_locked(feed);
}

feed_epoch feed_note(struct feed *feed, block_key key, feed_epoch epoch, bool held)
{
	if (!feed->epoch)
		return 0;
	WITH_LOCK(&feed->lock);

	if (feed->epoch && held != (epoch == feed->epoch))
		add_holding_locked(feed, key, held);
	return held ? feed->epoch : 0;
}

feed_epoch feed_current_epoch(const struct feed *feed)
{
	return feed->epoch;
}

bool feed_note_many(struct feed *feed, feed_epoch epoch, const block_key *keys, size_t count,
		    bool held)
{
	WITH_LOCK(&feed->lock);

	if (!epoch || epoch != feed->epoch)
		return false;
	for (size_t i = 0; i < count; i++)
		add_holding_locked(feed, keys[i], held);
	return true;
}

bool feed_has_room(struct feed *feed)
{
	WITH_LOCK(&feed->lock);

	return !feed->overflowed && feed->count < MAX_HOLDINGS / 4;
}

void feed_invalidate(struct feed *feed)
{
	WITH_LOCK(&feed->lock);

	feed->overflowed = feed->epoch;
	wake_locked(feed);
}

void feed_restart(struct feed *feed, bool on)
{
	WITH_LOCK(&feed->lock);

	if (on)
		feed->last_epoch = feed->last_epoch % LAST_EPOCH + 1;
	feed->epoch = on ? feed->last_epoch : 0;
	feed->count = 0;
	feed->overflowed = false;
}

ssize_t feed_take_holdings(struct feed *feed, block_key *holdings, size_t max)
{
	WITH_LOCK(&feed->lock);
	size_t count = MIN(max, MIN(feed->count, MAX_HOLDINGS - feed->first));

	if (feed->overflowed)
		return -EOVERFLOW;
	memcpy(holdings, feed->holdings + feed->first, count * sizeof(*holdings));
	feed->count -= count;
	feed->first = feed->count ? (feed->first + count) % MAX_HOLDINGS : 0;
	return (ssize_t)count;
}

void feed_set_lending(struct feed *feed, bool on)
{
	feed->lending = on;
}

bool feed_is_lending(const struct feed *feed)
{
	return feed->lending;
}

void feed_lend(struct feed *feed, block_key key, const void *block)
{
	if (!feed->lending)
		return;
	WITH_LOCK(&feed->lock);

	if (feed->lent_count == MAX_LENT)
		return;
	feed->lent[feed->lent_count].key = key;
	memcpy(feed->lent[feed->lent_count].bytes, block, BLOCK_BYTES);
	if (++feed->lent_count == FRAME_MAX_BLOCKS)
		wake_locked(feed);
}

size_t feed_take_lent(struct feed *feed, struct lent_block *blocks, size_t max)
{
	WITH_LOCK(&feed->lock);
	size_t count = MIN(max, feed->lent_count);

	feed->lent_count -= count;
	memcpy(blocks, feed->lent + feed->lent_count, count * sizeof(*blocks));
	return count;
}

void feed_wait(struct feed *feed, nanoseconds deadline)
{
	WITH_LOCK(&feed->lock);

	while (!feed->woken && wait_until(&feed->wake, &feed->lock, deadline))
		;
	feed->woken = false;
}

void feed_wake(struct feed *feed)
{
	WITH_LOCK(&feed->lock);

	wake_locked(feed);
}
