/*
 * What peers should hear of: which blocks this mount has gained and lost, and blocks that the cache
 * has no room for. Any thread may add, with any lock held; one thread takes.
 */
#pragma once

#include "common/proto/frame.h"

/* Kept with each copy of a block, so that it is announced once. 0 at first; fits in four bits. */
typedef uint8_t feed_epoch;

struct feed;

struct feed *feed_create(void);
void feed_destroy(struct feed *feed);

/* Notes that a copy is held or not, unless that has been said already. Returns its new mark. */
feed_epoch feed_note(struct feed *feed, block_key key, feed_epoch epoch, bool held);

/* Forgets all that was said. With `on`, the taker must then have every copy noted again. */
void feed_restart(struct feed *feed, bool on);

/* Returns how many, as in a HOLDINGS frame; or -EOVERFLOW, after which only a restart helps. */
ssize_t feed_take_holdings(struct feed *feed, block_key *holdings, size_t max);

void feed_set_lending(struct feed *feed, bool on);
bool feed_is_lending(const struct feed *feed);

/* Dropped if too many are waiting. */
void feed_lend(struct feed *feed, block_key key, const void *block);
size_t feed_take_lent(struct feed *feed, struct lent_block *blocks, size_t max);

/* Returns at the deadline, when much is waiting, or after feed_wake(). */
void feed_wait(struct feed *feed, nanoseconds deadline);
void feed_wake(struct feed *feed);
