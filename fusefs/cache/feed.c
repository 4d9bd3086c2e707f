#include "cache/feed.h"

#define MOST_HOLDINGS 65536
#define MOST_LENT 384
#define LAST_MARK 15

struct feed {
	_Atomic feed_mark mark; /* of the copies that were noted since the restart; 0 while off */
	atomic_bool lending;

	pthread_mutex_t lock; /* the rest, and changes of `mark` */
	pthread_cond_t wake;
	bool woken, overflowed;
	feed_mark last_mark;
	size_t first, count, lent_count;
	block_key holdings[MOST_HOLDINGS];
	struct lent_block lent[MOST_LENT];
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
	feed->woken = true;
	pthread_cond_signal(&feed->wake);
}

feed_mark feed_note(struct feed *feed, block_key key, feed_mark mark, bool held)
{
	if (!feed->mark)
		return 0;
	WITH_LOCK(&feed->lock);

	if (feed->mark && held != (mark == feed->mark)) {
		feed->overflowed |= feed->count == MOST_HOLDINGS;
		if (!feed->overflowed)
			feed->holdings[(feed->first + feed->count++) % MOST_HOLDINGS] =
				(key & ~HOLDING_ADDED) | held;
		if (feed->count == MOST_HOLDINGS / 8)
			wake_locked(feed);
	}
	return held ? feed->mark : 0;
}

void feed_restart(struct feed *feed, bool on)
{
	WITH_LOCK(&feed->lock);

	if (on)
		feed->last_mark = feed->last_mark % LAST_MARK + 1;
	feed->mark = on ? feed->last_mark : 0;
	feed->count = 0;
	feed->overflowed = false;
}

ssize_t feed_take_holdings(struct feed *feed, block_key *holdings, size_t most)
{
	WITH_LOCK(&feed->lock);
	size_t count = MIN(most, MIN(feed->count, MOST_HOLDINGS - feed->first));

	if (feed->overflowed)
		return -EOVERFLOW;
	memcpy(holdings, feed->holdings + feed->first, count * sizeof(*holdings));
	feed->count -= count;
	feed->first = feed->count ? (feed->first + count) % MOST_HOLDINGS : 0;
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

	if (feed->lent_count == MOST_LENT)
		return;
	feed->lent[feed->lent_count].key = key;
	memcpy(feed->lent[feed->lent_count].bytes, block, BLOCK_BYTES);
	if (++feed->lent_count == FRAME_MOST_BLOCKS)
		wake_locked(feed);
}

size_t feed_take_lent(struct feed *feed, struct lent_block *blocks, size_t most)
{
	WITH_LOCK(&feed->lock);
	size_t count = MIN(most, feed->lent_count);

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
