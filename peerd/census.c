#include "peerd/census.h"

/* A slot has the hash, then the holder, then a count that is not 0. */
#define COUNT_BITS 16
#define MOST_COPIES ((1U << COUNT_BITS) - 1)

#define SLOTS_PER_WORD 6
#define FEWEST_WORDS 64

static uint64_t hash_in(uint64_t slot)
{
	return slot >> (64 - BLOOM_HASH_BITS);
}

static holder_id holder_in(uint64_t slot)
{
	return slot >> COUNT_BITS;
}

static size_t slot_count(const struct census *census)
{
	return census->summary.word_count * SLOTS_PER_WORD;
}

static size_t after(const struct census *census, size_t place)
{
	return place + 1 < slot_count(census) ? place + 1 : 0;
}

static size_t home_of(const struct census *census, uint64_t hash)
{
	return bloom_word(&census->summary, hash) * SLOTS_PER_WORD;
}

static uint64_t bytes_for(size_t words)
{
	return (words * (SLOTS_PER_WORD + 1) + howmany(words, 64)) * sizeof(uint64_t);
}

uint64_t census_bytes(const struct census *census)
{
	return bytes_for(census->summary.word_count);
}

static void set_word(struct census *census, size_t index, uint64_t word)
{
	if (census->summary.words[index] == word)
		return;
	census->summary.words[index] = word;
	census->changed[index / 64] |= (uint64_t)1 << index % 64;
	census->any_changed = true;
}

/* Where a holder's count of a block is, or would go. */
static size_t place_for(const struct census *census, uint64_t identity)
{
	size_t place = home_of(census, hash_in(identity));

	while (census->slots[place] && (census->slots[place] ^ identity) >> COUNT_BITS)
		place = after(census, place);
	return place;
}

static void insert(struct census *census, uint64_t slot)
{
	size_t index = bloom_word(&census->summary, hash_in(slot));

	census->slots[place_for(census, slot)] = slot;
	census->count++;
	set_word(census, index, census->summary.words[index] | bloom_bits(hash_in(slot)));
}

static size_t words_for(size_t count)
{
	return MIN(MAX(count / 3, FEWEST_WORDS), SUMMARY_MOST_WORDS);
}

/* Makes everything anew for `count` blocks, without those of the holder `dropped`. */
static void reshape(struct census *census, size_t count, int dropped)
{
	struct census old = *census;
	size_t words = words_for(count);

	*census = (struct census){
		.summary = { old.summary.salt, words, must_alloc(words * sizeof(uint64_t)) },
		.changed = must_alloc(howmany(words, 64) * sizeof(uint64_t)),
		.reshaped = true,
		.slots = must_alloc(words * SLOTS_PER_WORD * sizeof(uint64_t)),
	};
	for (size_t place = 0; place < slot_count(&old); place++)
		if (old.slots[place] && holder_in(old.slots[place]) != dropped)
			insert(census, old.slots[place]);
	memset(census->changed, 0, howmany(words, 64) * sizeof(uint64_t));
	census->any_changed = false;
	census_free(&old);
}

void census_init(struct census *census)
{
	*census = (struct census){ .summary.salt = random_seed() };
	reshape(census, 0, -1);
}

void census_free(struct census *census)
{
	free(census->summary.words);
	free(census->changed);
	free(census->slots);
}

static uint64_t identity_of(const struct census *census, block_key key, holder_id holder)
{
	return bloom_hash(&census->summary, key) << (64 - BLOOM_HASH_BITS) | (uint64_t)holder
										     << COUNT_BITS;
}

bool census_add(struct census *census, block_key key, holder_id holder, uint64_t room)
{
	uint64_t identity = identity_of(census, key, holder);
	uint64_t *slot = &census->slots[place_for(census, identity)];

	if (*slot) {
		*slot += (*slot & MOST_COPIES) < MOST_COPIES;
		return true;
	}
	if (census->count >= census->summary.word_count * BLOOM_MOST_PER_WORD) {
		uint64_t growth = bytes_for(words_for(census->count)) - census_bytes(census);

		if (!growth || growth > room)
			return false;
		reshape(census, census->count, -1);
	}
	insert(census, identity + 1);
	return true;
}

static size_t distance(const struct census *census, size_t from, size_t to)
{
	return to >= from ? to - from : to + slot_count(census) - from;
}

/* Moves later slots back, so that every block can still be reached from its home. */
static void vacate(struct census *census, size_t gap)
{
	for (size_t place = after(census, gap); census->slots[place];
	     place = after(census, place)) {
		size_t home = home_of(census, hash_in(census->slots[place]));

		if (distance(census, home, place) >= distance(census, gap, place)) {
			census->slots[gap] = census->slots[place];
			gap = place;
		}
	}
	census->slots[gap] = 0;
	census->count--;
}

void census_remove(struct census *census, block_key key, holder_id holder)
{
	uint64_t identity = identity_of(census, key, holder), word = 0;
	size_t place = place_for(census, identity), home = home_of(census, hash_in(identity));

	if (!census->slots[place] || --census->slots[place] & MOST_COPIES)
		return;
	vacate(census, place);
	for (place = home; census->slots[place]; place = after(census, place))
		if (home_of(census, hash_in(census->slots[place])) == home)
			word |= bloom_bits(hash_in(census->slots[place]));
	set_word(census, home / SLOTS_PER_WORD, word);
	if (words_for(census->count) * 2 <= census->summary.word_count)
		reshape(census, census->count, -1);
}

void census_remove_holder(struct census *census, holder_id holder)
{
	size_t others = 0;

	for (size_t place = 0; place < slot_count(census); place++)
		others += census->slots[place] && holder_in(census->slots[place]) != holder;
	if (others < census->count)
		reshape(census, others, holder);
}

size_t census_holders(const struct census *census, block_key key, holder_id holders[MOST_HOLDERS])
{
	uint64_t hash = bloom_hash(&census->summary, key);
	size_t count = 0;

	for (size_t place = home_of(census, hash); census->slots[place];
	     place = after(census, place))
		if (hash_in(census->slots[place]) == hash)
			holders[count++] = holder_in(census->slots[place]);
	return count;
}

size_t census_take_changes(struct census *census, struct summary_change *changes, size_t most)
{
	size_t count = 0;

	for (size_t i = 0; census->any_changed && i < howmany(census->summary.word_count, 64);
	     i++) {
		while (census->changed[i]) {
			size_t index;

			if (count == most)
				return count;
			index = i * 64 + item_take(&census->changed[i]);
			changes[count++] =
				(struct summary_change){ index, census->summary.words[index] };
		}
	}
	census->any_changed = false;
	return count;
}
