/* The table of pending fetches, striped by digest to spread its locking. See pending_fetch.h. */
#include "image/pending_fetch.h"

/* Followers wait no longer than this, since their own image's storage may be healthy. */
#define FETCH_TIMEOUT SECOND

enum {
	STRIPES = 32
};

static struct stripe {
	_Alignas(64) pthread_mutex_t lock;
	struct table fetches;
} stripes[STRIPES] = {
	[0 ... STRIPES - 1] = { PTHREAD_MUTEX_INITIALIZER, { 0 } },
};

static struct stripe *stripe_of(const struct digest *digest)
{
	return &stripes[digest_hash(digest, 0) % STRIPES];
}

bool pending_fetch_begin(struct pending_fetch *fetch, const struct digest *digest,
			 void *destination)
{
	uint64_t hash = digest_hash(digest, 0);
	struct stripe *stripe = stripe_of(digest);
	WITH_LOCK(&stripe->lock);

	*fetch = (struct pending_fetch){ .digest = digest, .destination = destination };
	for (struct table_link *link = table_find(&stripe->fetches, hash); link;
	     link = table_find_next(link)) {
		struct pending_fetch *first = container_of(link, struct pending_fetch, link);

		if (digest_equal(first->digest, digest)) {
			LIST_INSERT_HEAD(&first->followers, fetch, sibling);
			fetch->deadline = first->deadline;
			fetch->waiting = true;
			return false;
		}
	}
	fetch->deadline = clock_now(CLOCK_MONOTONIC_COARSE) + FETCH_TIMEOUT;
	table_insert(&stripe->fetches, &fetch->link, hash);
	return true;
}

void pending_fetch_end(struct pending_fetch *fetch, const void *block)
{
	struct stripe *stripe = stripe_of(fetch->digest);
	struct pending_fetch *follower;
	WITH_LOCK(&stripe->lock);

	table_remove(&stripe->fetches, &fetch->link);
	LIST_FOREACH(follower, &fetch->followers, sibling) {
		if (block)
			memcpy(follower->destination, block, BLOCK_BYTES);
		follower->filled = block;
		follower->waiting = false;
		wait_queue_wake_one(&follower->waiter);
	}
}

bool pending_fetch_wait(struct pending_fetch *fetch, bool may_wait)
{
	struct stripe *stripe = stripe_of(fetch->digest);
	WITH_LOCK(&stripe->lock);

	while (fetch->waiting && may_wait &&
	       wait_queue_wait(&fetch->waiter, &stripe->lock, fetch->deadline))
		;
	if (fetch->waiting)
		LIST_REMOVE(fetch, sibling);
	return fetch->filled;
}
