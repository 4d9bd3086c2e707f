/*
 * The feed queues what the publisher has to tell peerd: which blocks this mount has gained and lost
 * (its holdings), and blocks that the cache has no room for and can lend to a peer. Any thread may
 * add to it, with any lock held; one thread takes from it.
 */
#pragma once

#include "common/proto/frame.h"

/*
 * The epoch in which a copy of a block was announced, or 0 if it has not been. It is stored with
 * the copy, so that each is announced once. A restart begins a new epoch, which makes every copy
 * unannounced without visiting it. It fits in four bits.
 */
typedef uint8_t feed_epoch;

struct feed;

struct feed *feed_create(void);
void feed_destroy(struct feed *feed);

/*
 * Queues that a copy is now held, or no longer held, unless `epoch` shows that this is not news.
 * Returns the epoch to store with the copy.
 */
feed_epoch feed_note(struct feed *feed, block_key key, feed_epoch epoch, bool held);

/*
 * These serve a holder that announces many copies at once, and remembers the epoch for all of them.
 * feed_note_many() does nothing, and returns false, unless `epoch` is the current one. A holder
 * that can wait should do so until feed_has_room(), or it would overflow the feed.
 */
feed_epoch feed_current_epoch(const struct feed *feed);
bool feed_note_many(struct feed *feed, feed_epoch epoch, const block_key *keys, size_t count,
		    bool held);
bool feed_has_room(struct feed *feed);

/* Says that copies have gone without being noted, so that the publisher has to start over. */
void feed_invalidate(struct feed *feed);

/*
 * Discards the queued holdings, and turns the feed on or off. After turning it on, the caller must
 * have every copy noted again.
 */
void feed_restart(struct feed *feed, bool on);

/*
 * Takes up to `max` changes, encoded as in a HOLDINGS frame, and returns how many. Returns
 * -EOVERFLOW if changes have been lost, and keeps doing so until feed_restart().
 */
ssize_t feed_take_holdings(struct feed *feed, block_key *holdings, size_t max);

void feed_set_lending(struct feed *feed, bool on);
bool feed_is_lending(const struct feed *feed);

/* Queues a copy of a block for lending, unless lending is off or the queue is full. */
void feed_lend(struct feed *feed, block_key key, const void *block);
size_t feed_take_lent(struct feed *feed, struct lent_block *blocks, size_t max);

/* Sleeps until the deadline, until enough is queued to be worth sending, or until feed_wake(). */
void feed_wait(struct feed *feed, nanoseconds deadline);
void feed_wake(struct feed *feed);
