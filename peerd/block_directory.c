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

static size_t slot_count(const struct block_directory *directory)
{
	return directory->summary.word_count * SLOTS_PER_WORD;
}

static size_t after(const struct block_directory *directory, size_t position)
{
	return position + 1 < slot_count(directory) ? position + 1 : 0;
}

/* The slot at which the probe for this hash starts. */
static size_t home_of(const struct block_directory *directory, uint64_t hash)
{
	return bloom_word(&directory->summary, hash) * SLOTS_PER_WORD;
}

static uint64_t bytes_for(size_t words)
{
	return (words * (SLOTS_PER_WORD + 1) + howmany(words, 64)) * sizeof(uint64_t);
}

uint64_t block_directory_bytes(const struct block_directory *directory)
{
	return bytes_for(directory->summary.word_count);
}

static void set_word(struct block_directory *directory, size_t index, uint64_t word)
{
	if (directory->summary.words[index] == word)
		return;
	directory->summary.words[index] = word;
	directory->changed[index / 64] |= (uint64_t)1 << index % 64;
	directory->any_changed = true;
}

/*
 * Returns the position of the slot with the hash and holder of `identity`, or else of the empty
 * slot where it would go.
 */
static size_t position_for(const struct block_directory *directory, uint64_t identity)
{
	size_t position = home_of(directory, hash_in(identity));

	while (directory->slots[position] && (directory->slots[position] ^ identity) >> COUNT_BITS)
		position = after(directory, position);
	return position;
}

static void insert(struct block_directory *directory, uint64_t slot)
{
	size_t index = bloom_word(&directory->summary, hash_in(slot));

	/* Every probe relies on reaching an empty slot. */
	DEBUG_ASSERT(directory->count + 1 < slot_count(directory));
	directory->slots[position_for(directory, slot)] = slot;
	directory->count++;
	set_word(directory, index, directory->summary.words[index] | bloom_bits(hash_in(slot)));
}

static size_t words_for(size_t count)
{
	return MIN(MAX(count / 3, MIN_WORDS), SUMMARY_MAX_WORDS);
}

/*
 * Rebuilds the table and the summary at the size for `count` blocks. It leaves out the blocks of
 * the holder `dropped`, unless that is -1.
 */
static void rebuild(struct block_directory *directory, size_t count, int dropped)
{
	struct block_directory old = *directory;
	size_t words = words_for(count);

	*directory = (struct block_directory){
		.summary = { old.summary.salt, words, must_alloc(words * sizeof(uint64_t)) },
		.changed = must_alloc(howmany(words, 64) * sizeof(uint64_t)),
		.reshaped = true,
		.slots = must_alloc(words * SLOTS_PER_WORD * sizeof(uint64_t)),
	};
	for (size_t position = 0; position < slot_count(&old); position++)
		if (old.slots[position] && holder_in(old.slots[position]) != dropped)
			insert(directory, old.slots[position]);
	memset(directory->changed, 0, howmany(words, 64) * sizeof(uint64_t));
	directory->any_changed = false;
	block_directory_free(&old);
}

void block_directory_init(struct block_directory *directory)
{
	*directory = (struct block_directory){ .summary.salt = random_seed() };
	rebuild(directory, 0, -1);
}

void block_directory_free(struct block_directory *directory)
{
	free(directory->summary.words);
	free(directory->changed);
	free(directory->slots);
}

/* The slot for this block and holder, with 0 as its number of copies. */
static uint64_t identity_of(const struct block_directory *directory, block_key key,
			    holder_id holder)
{
	return bloom_hash(&directory->summary, key) << (64 - BLOOM_HASH_BITS) |
	       (uint64_t)holder << COUNT_BITS;
}

bool block_directory_add(struct block_directory *directory, block_key key, holder_id holder,
			 uint64_t room)
{
	uint64_t identity = identity_of(directory, key, holder);
	uint64_t *slot = &directory->slots[position_for(directory, identity)];

	if (*slot) {
		*slot += (*slot & MAX_COPIES) < MAX_COPIES;
		return true;
	}
	if (directory->count >= directory->summary.word_count * BLOOM_MAX_PER_WORD) {
		uint64_t growth =
			bytes_for(words_for(directory->count)) - block_directory_bytes(directory);

		if (!growth || growth > room)
			return false;
		rebuild(directory, directory->count, -1);
	}
	insert(directory, identity + 1);
	return true;
}

static size_t distance(const struct block_directory *directory, size_t from, size_t to)
{
	return to >= from ? to - from : to + slot_count(directory) - from;
}

/*
 * Empties a slot by backward-shift deletion: later slots move up, so that no empty one lies between
 * a block and its home.
 */
static void vacate(struct block_directory *directory, size_t gap)
{
	for (size_t position = after(directory, gap); directory->slots[position];
	     position = after(directory, position)) {
		size_t home = home_of(directory, hash_in(directory->slots[position]));

		if (distance(directory, home, position) >= distance(directory, gap, position)) {
			directory->slots[gap] = directory->slots[position];
			gap = position;
		}
	}
	directory->slots[gap] = 0;
	directory->count--;
}

void block_directory_remove(struct block_directory *directory, block_key key, holder_id holder)
{
	uint64_t identity = identity_of(directory, key, holder), word = 0;
	size_t position = position_for(directory, identity),
	       home = home_of(directory, hash_in(identity));

	if (!directory->slots[position] || --directory->slots[position] & MAX_COPIES)
		return;
	vacate(directory, position);
	/* Other blocks may share the removed one's bits, so compute the word from those left. */
	for (position = home; directory->slots[position]; position = after(directory, position))
		if (home_of(directory, hash_in(directory->slots[position])) == home)
			word |= bloom_bits(hash_in(directory->slots[position]));
	set_word(directory, home / SLOTS_PER_WORD, word);
	if (words_for(directory->count) * 2 <= directory->summary.word_count)
		rebuild(directory, directory->count, -1);
}

void block_directory_remove_holder(struct block_directory *directory, holder_id holder)
{
	size_t others = 0;

	for (size_t position = 0; position < slot_count(directory); position++)
		others += directory->slots[position] &&
			  holder_in(directory->slots[position]) != holder;
	if (others < directory->count)
		rebuild(directory, others, holder);
}

size_t block_directory_holders(const struct block_directory *directory, block_key key,
			       holder_id holders[MAX_HOLDERS])
{
	uint64_t hash = bloom_hash(&directory->summary, key);
	size_t count = 0;

	for (size_t position = home_of(directory, hash); directory->slots[position];
	     position = after(directory, position))
		if (hash_in(directory->slots[position]) == hash)
			holders[count++] = holder_in(directory->slots[position]);
	return count;
}

size_t block_directory_take_changes(struct block_directory *directory,
				    struct summary_change *changes, size_t max)
{
	size_t count = 0;

	for (size_t i = 0; directory->any_changed && i < howmany(directory->summary.word_count, 64);
	     i++) {
		while (directory->changed[i]) {
			size_t index;

			if (count == max)
				return count;
			index = i * 64 + item_take(&directory->changed[i]);
			changes[count++] =
				(struct summary_change){ index, directory->summary.words[index] };
		}
	}
	directory->any_changed = false;
	return count;
}
