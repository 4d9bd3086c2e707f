#include "image/claims.h"

enum {
	STRIPES = 32
};

static struct stripe {
	_Alignas(64) pthread_mutex_t lock;
	pthread_cond_t released;
	struct table claims;
} stripes[STRIPES] = {
	[0 ... STRIPES - 1] = { PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, { 0 } },
};

static bool is_claimed(const struct stripe *stripe, const struct digest *digest, uint64_t hash)
{
	for (struct table_link *link = table_find(&stripe->claims, hash); link;
	     link = table_find_next(link))
		if (digest_equal(container_of(link, struct claim, link)->digest, digest))
			return true;
	return false;
}

bool claim_take(struct claim *claim, const struct digest *digest)
{
	uint64_t hash = digest_hash(digest, 0);
	struct stripe *stripe = &stripes[hash % STRIPES];
	WITH_LOCK(&stripe->lock);

	if (is_claimed(stripe, digest, hash))
		return false;
	claim->digest = digest;
	table_insert(&stripe->claims, &claim->link, hash);
	return true;
}

void claim_release(struct claim *claim)
{
	struct stripe *stripe = &stripes[claim->link.key % STRIPES];
	WITH_LOCK(&stripe->lock);

	table_remove(&stripe->claims, &claim->link);
	pthread_cond_broadcast(&stripe->released);
}

void claim_wait(const struct digest *digest, nanoseconds deadline)
{
	uint64_t hash = digest_hash(digest, 0);
	struct stripe *stripe = &stripes[hash % STRIPES];
	WITH_LOCK(&stripe->lock);

	while (is_claimed(stripe, digest, hash) &&
	       wait_until(&stripe->released, &stripe->lock, deadline))
		;
}
