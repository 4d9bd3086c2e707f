/* The hash table behind a pool's summary. block_directory.h explains the design. */
#include "peerd/block_directory.h"

/*
 * From its top bit down, a slot has the block's hash (40 bits), the holder (8) and the number of
 * that holder's copies (16). The number is at least 1, so a slot of 0 is empty.
 */
#define COUNT_BITS 16
#define MAX_COPIES ((1U << COUNT_BITS) - 1)

#define SLOTS_PER_WORD 6
#define MIN_WORDS 64

static uint64_t hash_in(uint64_t slot)
{
	return slot >> (64 - BLOOM_HASH_BITS);
}

static holder_id holder_in(uint64_t slot)
{
	return slot >> COUNT_BITS;
}

static size_t slot_count(const struct block_directory *block_directory)
{
	return block_directory->summary.word_count * SLOTS_PER_WORD;
}

static size_t after(const struct block_directory *block_directory, size_t place)
{
	return place + 1 < slot_count(block_directory) ? place + 1 : 0;
}

/* The slot at which the probe for this hash starts. */
static size_t home_of(const struct block_directory *block_directory, uint64_t hash)
{
	return bloom_word(&block_directory->summary, hash) * SLOTS_PER_WORD;
}

static uint64_t bytes_for(size_t words)
{
	return (words * (SLOTS_PER_WORD + 1) + howmany(words, 64)) * sizeof(uint64_t);
}

uint64_t block_directory_bytes(const struct block_directory *block_directory)
{
	return bytes_for(block_directory->summary.word_count);
}

static void set_word(struct block_directory *block_directory, size_t index, uint64_t word)
{
	if (block_directory->summary.words[index] == word)
		return;
	block_directory->summary.words[index] = word;
	block_directory->changed[index / 64] |= (uint64_t)1 << index % 64;
	block_directory->any_changed = true;
}

/*
 * Returns the position of the slot with the hash and holder of `identity`, or else of the empty
 * slot where it would go.
 */
static size_t place_for(const struct block_directory *block_directory, uint64_t identity)
{
	size_t place = home_of(block_directory, hash_in(identity));

	while (block_directory->slots[place] &&
	       (block_directory->slots[place] ^ identity) >> COUNT_BITS)
		place = after(block_directory, place);
	return place;
}

static void insert(struct block_directory *block_directory, uint64_t slot)
{
	size_t index = bloom_word(&block_directory->summary, hash_in(slot));

	block_directory->slots[place_for(block_directory, slot)] = slot;
	block_directory->count++;
	set_word(block_directory, index,
		 block_directory->summary.words[index] | bloom_bits(hash_in(slot)));
}

static size_t words_for(size_t count)
{
	return MIN(MAX(count / 3, MIN_WORDS), SUMMARY_MAX_WORDS);
}

/*
 * Rebuilds the table and the summary at the size for `count` blocks. It leaves out the blocks of
 * the holder `dropped`, unless that is -1.
 */
static void reshape(struct block_directory *block_directory, size_t count, int dropped)
{
	struct block_directory old = *block_directory;
	size_t words = words_for(count);

	*block_directory = (struct block_directory){
		.summary = { old.summary.salt, words, must_alloc(words * sizeof(uint64_t)) },
		.changed = must_alloc(howmany(words, 64) * sizeof(uint64_t)),
		.reshaped = true,
		.slots = must_alloc(words * SLOTS_PER_WORD * sizeof(uint64_t)),
	};
	for (size_t place = 0; place < slot_count(&old); place++)
		if (old.slots[place] && holder_in(old.slots[place]) != dropped)
			insert(block_directory, old.slots[place]);
	memset(block_directory->changed, 0, howmany(words, 64) * sizeof(uint64_t));
	block_directory->any_changed = false;
	block_directory_free(&old);
}

void block_directory_init(struct block_directory *block_directory)
{
	*block_directory = (struct block_directory){ .summary.salt = random_seed() };
	reshape(block_directory, 0, -1);
}

void block_directory_free(struct block_directory *block_directory)
{
	free(block_directory->summary.words);
	free(block_directory->changed);
	free(block_directory->slots);
}

/* The slot for this block and holder, with 0 as its number of copies. */
static uint64_t identity_of(const struct block_directory *block_directory, block_key key,
			    holder_id holder)
{
	return bloom_hash(&block_directory->summary, key) << (64 - BLOOM_HASH_BITS) |
	       (uint64_t)holder << COUNT_BITS;
}

bool block_directory_add(struct block_directory *block_directory, block_key key, holder_id holder,
			 uint64_t room)
{
	uint64_t identity = identity_of(block_directory, key, holder);
	uint64_t *slot = &block_directory->slots[place_for(block_directory, identity)];

	if (*slot) {
		*slot += (*slot & MAX_COPIES) < MAX_COPIES;
		return true;
	}
	if (block_directory->count >= block_directory->summary.word_count * BLOOM_MAX_PER_WORD) {
		uint64_t growth = bytes_for(words_for(block_directory->count)) -
				  block_directory_bytes(block_directory);

		if (!growth || growth > room)
			return false;
		reshape(block_directory, block_directory->count, -1);
	}
	insert(block_directory, identity + 1);
	return true;
}

static size_t distance(const struct block_directory *block_directory, size_t from, size_t to)
{
	return to >= from ? to - from : to + slot_count(block_directory) - from;
}

/*
 * Empties a slot by backward-shift deletion: later slots move up, so that no empty one lies between
 * a block and its home.
 */
static void vacate(struct block_directory *block_directory, size_t gap)
{
	for (size_t place = after(block_directory, gap); block_directory->slots[place];
	     place = after(block_directory, place)) {
		size_t home = home_of(block_directory, hash_in(block_directory->slots[place]));

		if (distance(block_directory, home, place) >=
		    distance(block_directory, gap, place)) {
			block_directory->slots[gap] = block_directory->slots[place];
			gap = place;
		}
	}
	block_directory->slots[gap] = 0;
	block_directory->count--;
}

void block_directory_remove(struct block_directory *block_directory, block_key key,
			    holder_id holder)
{
	uint64_t identity = identity_of(block_directory, key, holder), word = 0;
	size_t place = place_for(block_directory, identity),
	       home = home_of(block_directory, hash_in(identity));

	if (!block_directory->slots[place] || --block_directory->slots[place] & MAX_COPIES)
		return;
	vacate(block_directory, place);
	/* Other blocks may share the removed one's bits, so compute the word from those left. */
	for (place = home; block_directory->slots[place]; place = after(block_directory, place))
		if (home_of(block_directory, hash_in(block_directory->slots[place])) == home)
			word |= bloom_bits(hash_in(block_directory->slots[place]));
	set_word(block_directory, home / SLOTS_PER_WORD, word);
	if (words_for(block_directory->count) * 2 <= block_directory->summary.word_count)
		reshape(block_directory, block_directory->count, -1);
}

void block_directory_remove_holder(struct block_directory *block_directory, holder_id holder)
{
	size_t others = 0;

	for (size_t place = 0; place < slot_count(block_directory); place++)
		others += block_directory->slots[place] &&
			  holder_in(block_directory->slots[place]) != holder;
	if (others < block_directory->count)
		reshape(block_directory, others, holder);
}

size_t block_directory_holders(const struct block_directory *block_directory, block_key key,
			       holder_id holders[MAX_HOLDERS])
{
	uint64_t hash = bloom_hash(&block_directory->summary, key);
	size_t count = 0;

	for (size_t place = home_of(block_directory, hash); block_directory->slots[place];
	     place = after(block_directory, place))
		if (hash_in(block_directory->slots[place]) == hash)
			holders[count++] = holder_in(block_directory->slots[place]);
	return count;
}

size_t block_directory_take_changes(struct block_directory *block_directory,
				    struct summary_change *changes, size_t max)
{
	size_t count = 0;

	for (size_t i = 0;
	     block_directory->any_changed && i < howmany(block_directory->summary.word_count, 64);
	     i++) {
		while (block_directory->changed[i]) {
			size_t index;

			if (count == max)
				return count;
			index = i * 64 + item_take(&block_directory->changed[i]);
			changes[count++] =
				(struct summary_change){ index,
							 block_directory->summary.words[index] };
		}
	}
	block_directory->any_changed = false;
	return count;
}
