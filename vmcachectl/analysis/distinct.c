/* Counts distinct hashes by adaptive sampling, in an open-addressed table. See distinct.h. */
#include "vmcachectl/analysis/distinct.h"

struct distinct distinct_create(size_t slots)
{
	return (struct distinct){ .hashes = must_alloc(slots * sizeof(uint64_t)), .slots = slots };
}

void distinct_free(struct distinct *distinct)
{
	free(distinct->hashes);
}

static bool is_sampled(const struct distinct *distinct, uint64_t hash)
{
	return hash && hash <= UINT64_MAX >> distinct->halvings;
}

static bool insert(struct distinct *distinct, uint64_t hash)
{
	size_t slot = hash & (distinct->slots - 1);

	for (; distinct->hashes[slot]; slot = (slot + 1) & (distinct->slots - 1))
		if (distinct->hashes[slot] == hash)
			return false;
	distinct->hashes[slot] = hash;
	distinct->count++;
	return true;
}

/* Halves the range of hashes that are sampled, and drops those outside it. */
static void halve(struct distinct *distinct)
{
	CLEANUP(distinct_free) struct distinct old = *distinct;

	*distinct = distinct_create(old.slots);
	distinct->halvings = old.halvings + 1;
	for (size_t slot = 0; slot < old.slots; slot++)
		if (is_sampled(distinct, old.hashes[slot]))
			insert(distinct, old.hashes[slot]);
}

uint64_t distinct_add(struct distinct *distinct, uint64_t hash)
{
	while (distinct->count >= distinct->slots / 4 * 3)
		halve(distinct);
	return is_sampled(distinct, hash) && insert(distinct, hash)
		       ? (uint64_t)1 << distinct->halvings
		       : 0;
}
