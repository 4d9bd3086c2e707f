/* The hash table behind a pool's summary. block_directory.h explains the design. */
#include "peerd/block_directory.h"

/*
 * From its top bit down, a slot has the block's hash (40 bits), the holder's tag (9) and the number
 * of that holder's copies (15). The number is at least 1, so a slot of 0 is empty.
 */
#define COUNT_BITS (64 - BLOOM_HASH_BITS - TAG_BITS)
#define MAX_COPIES ((1U << COUNT_BITS) - 1)

#define SLOTS_PER_WORD 6
#define MIN_WORDS 64
#define WORDS_PER_STEP 256

/* One rebuild shrinks the table by at most this factor, which bounds the work of an addition. */
#define MAX_SHRINKAGE 16

static uint64_t hash_in(uint64_t slot)
{
	return slot >> (64 - BLOOM_HASH_BITS);
}

static size_t tag_in(uint64_t slot)
{
	return slot >> COUNT_BITS & ((1U << TAG_BITS) - 1);
}

static bool is_live(const struct block_directory *directory, size_t tag)
{
	return directory->tag_of[directory->tags[tag].holder] == tag;
}

static size_t slot_count(const struct slot_table *table)
{
	return table->summary.word_count * SLOTS_PER_WORD;
}

static size_t after(const struct slot_table *table, size_t position)
{
	return position + 1 < slot_count(table) ? position + 1 : 0;
}

/* The slot at which the probe for this hash starts. */
static size_t home_of(const struct slot_table *table, uint64_t hash)
{
	return bloom_word(&table->summary, hash) * SLOTS_PER_WORD;
}

static bool is_copied(const struct block_directory *directory, uint64_t hash)
{
	return bloom_word(&directory->table.summary, hash) < directory->copied_words;
}

static size_t final_words(const struct block_directory *directory)
{
	return (directory->next.slots ? &directory->next : &directory->table)->summary.word_count;
}

static uint64_t bytes_for(size_t words)
{
	return (words * (SLOTS_PER_WORD + 1) + howmany(words, 64)) * sizeof(uint64_t);
}

uint64_t block_directory_bytes(const struct block_directory *directory)
{
	return bytes_for(final_words(directory));
}

/* Sets a word of the summary that peers get. */
static void set_word(struct block_directory *directory, size_t index, uint64_t word)
{
	if (directory->table.summary.words[index] == word)
		return;
	directory->table.summary.words[index] = word;
	directory->changed[index / 64] |= (uint64_t)1 << index % 64;
	directory->any_changed = true;
}

/*
 * Returns the slot with the hash and tag of `identity`, or else the empty one where it would go.
 * The limits on additions make sure that there is an empty one.
 */
static uint64_t *slot_for(const struct slot_table *table, uint64_t identity)
{
	size_t position = home_of(table, hash_in(identity));

	while (table->slots[position] && (table->slots[position] ^ identity) >> COUNT_BITS)
		position = after(table, position);
	return &table->slots[position];
}

static void insert_in_next(struct slot_table *next, uint64_t slot)
{
	*slot_for(next, slot) = slot;
	next->summary.words[bloom_word(&next->summary, hash_in(slot))] |= bloom_bits(hash_in(slot));
}

static size_t words_for(size_t count)
{
	return MIN(MAX(count / 3, MIN_WORDS), SUMMARY_MAX_WORDS);
}

static struct slot_table new_table(uint64_t salt, size_t words)
{
	return (struct slot_table){ { salt, words, must_alloc(words * sizeof(uint64_t)) },
				    must_alloc(words * SLOTS_PER_WORD * sizeof(uint64_t)) };
}

static void free_table(struct slot_table *table)
{
	free(table->summary.words);
	free(table->slots);
}

static bool is_full(const struct block_directory *directory)
{
	return directory->count >= directory->table.summary.word_count * BLOOM_MAX_PER_WORD;
}

/* Starts a rebuild that does not enlarge the table, unless one is in progress. */
static void start_shrinking(struct block_directory *directory)
{
	const struct bloom *summary = &directory->table.summary;
	size_t words = MIN(words_for(directory->count), summary->word_count);

	if (!directory->next.slots)
		directory->next =
			new_table(summary->salt, MAX(words, summary->word_count / MAX_SHRINKAGE));
}

/* A full table is left to the next addition, whose rebuild drops the retired slots too. */
static void consider_shrinking(struct block_directory *directory)
{
	if ((directory->retired_count && !is_full(directory)) ||
	    words_for(directory->count) * 2 <= directory->table.summary.word_count)
		start_shrinking(directory);
}

static void switch_to_next(struct block_directory *directory)
{
	free_table(&directory->table);
	free(directory->changed);
	directory->table = directory->next;
	directory->next = (struct slot_table){ 0 };
	directory->copied_words = 0;
	directory->changed = must_alloc(howmany(final_words(directory), 64) * sizeof(uint64_t));
	directory->any_changed = false;
	directory->reshaped = true;
	consider_shrinking(directory);
}

/*
 * Copies the blocks of so many words to the next table. The old slots stay, since the probes of
 * later words may pass through them.
 */
static void copy_words(struct block_directory *directory, size_t words)
{
	const struct slot_table *table = &directory->table;
	size_t first = directory->copied_words, end = MIN(first + words, table->summary.word_count);
	size_t position = first * SLOTS_PER_WORD;

	/* Their blocks lie in their own slots, and in the run that continues from those. */
	for (size_t seen = 0; seen < slot_count(table) &&
			      (seen < (end - first) * SLOTS_PER_WORD || table->slots[position]);
	     seen++, position = after(table, position)) {
		uint64_t slot = table->slots[position];
		size_t word = bloom_word(&table->summary, hash_in(slot));

		if (!slot || word < first || word >= end)
			continue;
		if (is_live(directory, tag_in(slot))) {
			insert_in_next(&directory->next, slot);
		} else {
			directory->tags[tag_in(slot)].slots--;
			directory->retired_count--;
		}
	}
	directory->copied_words = end;
	if (end == table->summary.word_count)
		switch_to_next(directory);
}

bool block_directory_rebuild_some(struct block_directory *directory)
{
	if (directory->next.slots)
		copy_words(directory, WORDS_PER_STEP);
	return directory->next.slots;
}

void block_directory_init(struct block_directory *directory)
{
	*directory = (struct block_directory){ .next = new_table(random_seed(), MIN_WORDS) };
	switch_to_next(directory);
}

void block_directory_free(struct block_directory *directory)
{
	free_table(&directory->table);
	free_table(&directory->next);
	free(directory->changed);
}

static void assign_tag(struct block_directory *directory, holder_id holder)
{
	/* Only if hundreds of holders leave during one rebuild must it be waited for. */
	for (;;) {
		for (size_t tag = 1; tag < ARRAY_SIZE(directory->tags); tag++) {
			if (!directory->tags[tag].slots && !is_live(directory, tag)) {
				directory->tags[tag].holder = holder;
				directory->tag_of[holder] = tag;
				return;
			}
		}
		start_shrinking(directory);
		block_directory_rebuild_some(directory);
	}
}

/* The slot for this block and holder, with 0 as its number of copies. */
static uint64_t identity_of(const struct block_directory *directory, block_key key,
			    holder_id holder)
{
	return bloom_hash(&directory->table.summary, key) << (64 - BLOOM_HASH_BITS) |
	       (uint64_t)directory->tag_of[holder] << COUNT_BITS;
}

static struct slot_table *table_for(struct block_directory *directory, uint64_t identity)
{
	return is_copied(directory, hash_in(identity)) ? &directory->next : &directory->table;
}

/*
 * Returns false if no block can be added. During a rebuild each addition copies some words, so that
 * the rebuild ends before the old table has gained half a block for each word, or the new one a
 * whole block.
 */
static bool make_room(struct block_directory *directory, uint64_t room)
{
	const struct bloom *summary = &directory->table.summary;
	size_t words = words_for(directory->count);

	if (!directory->next.slots) {
		if (!is_full(directory))
			return true;
		if (words == summary->word_count ||
		    bytes_for(words) - bytes_for(summary->word_count) > room)
			return false;
		directory->next = new_table(summary->salt, words);
	}
	copy_words(directory, MAX(howmany(summary->word_count, final_words(directory)), 2));
	return 2 * directory->count < final_words(directory) * (2 * BLOOM_MAX_PER_WORD + 1);
}

bool block_directory_add(struct block_directory *directory, block_key key, holder_id holder,
			 uint64_t room)
{
	uint64_t identity, *slot;
	size_t index;

	if (!directory->tag_of[holder])
		assign_tag(directory, holder);
	identity = identity_of(directory, key, holder);
	slot = slot_for(table_for(directory, identity), identity);
	if (*slot) {
		*slot += (*slot & MAX_COPIES) < MAX_COPIES;
		return true;
	}
	if (!make_room(directory, room))
		return false;
	if (is_copied(directory, hash_in(identity)))
		insert_in_next(&directory->next, identity + 1);
	else
		*slot_for(&directory->table, identity) = identity + 1;
	directory->count++;
	directory->tags[tag_in(identity)].slots++;
	index = bloom_word(&directory->table.summary, hash_in(identity));
	set_word(directory, index,
		 directory->table.summary.words[index] | bloom_bits(hash_in(identity)));
	return true;
}

static size_t distance(const struct slot_table *table, size_t from, size_t to)
{
	return to >= from ? to - from : to + slot_count(table) - from;
}

/*
 * Empties a slot by backward-shift deletion: later slots move up, so that no empty one lies between
 * a block and its home.
 */
static void vacate(struct slot_table *table, size_t gap)
{
	for (size_t position = after(table, gap); table->slots[position];
	     position = after(table, position)) {
		size_t home = home_of(table, hash_in(table->slots[position]));

		if (distance(table, home, position) >= distance(table, gap, position)) {
			table->slots[gap] = table->slots[position];
			gap = position;
		}
	}
	table->slots[gap] = 0;
}

void block_directory_remove(struct block_directory *directory, block_key key, holder_id holder)
{
	uint64_t identity = identity_of(directory, key, holder), word = 0;
	struct slot_table *table = table_for(directory, identity);
	uint64_t *slot = slot_for(table, identity);
	size_t home = home_of(table, hash_in(identity));

	if (!*slot || --*slot & MAX_COPIES)
		return;
	vacate(table, slot - table->slots);
	directory->count--;
	directory->tags[tag_in(identity)].slots--;
	/* Other blocks may share the removed one's bits, so compute the word from those left. */
	for (size_t position = home; table->slots[position]; position = after(table, position))
		if (home_of(table, hash_in(table->slots[position])) == home)
			word |= bloom_bits(hash_in(table->slots[position]));
	if (table == &directory->table)
		set_word(directory, home / SLOTS_PER_WORD, word);
	else
		table->summary.words[home / SLOTS_PER_WORD] = word;
	consider_shrinking(directory);
}

void block_directory_remove_holder(struct block_directory *directory, holder_id holder)
{
	size_t slots = directory->tags[directory->tag_of[holder]].slots;

	directory->tag_of[holder] = 0;
	directory->count -= slots;
	directory->retired_count += slots;
	consider_shrinking(directory);
}

size_t block_directory_holders(const struct block_directory *directory, block_key key,
			       holder_id holders[MAX_HOLDERS])
{
	uint64_t hash = bloom_hash(&directory->table.summary, key);
	const struct slot_table *table =
		is_copied(directory, hash) ? &directory->next : &directory->table;
	size_t count = 0;

	for (size_t position = home_of(table, hash); table->slots[position];
	     position = after(table, position)) {
		uint64_t slot = table->slots[position];

		if (hash_in(slot) == hash && is_live(directory, tag_in(slot)))
			holders[count++] = directory->tags[tag_in(slot)].holder;
	}
	return count;
}

size_t block_directory_take_changes(struct block_directory *directory,
				    struct summary_change *changes, size_t max)
{
	size_t count = 0;

	for (size_t i = 0;
	     directory->any_changed && i < howmany(directory->table.summary.word_count, 64); i++) {
		while (directory->changed[i]) {
			size_t index;

			if (count == max)
				return count;
			index = i * 64 + item_take(&directory->changed[i]);
			changes[count++] =
				(struct summary_change){ index,
							 directory->table.summary.words[index] };
		}
	}
	directory->any_changed = false;
	return count;
}
