/*
 * The block directory of a pool: which holders on this host have which blocks, and the summary of
 * them that is sent to peers.
 *
 * The summary is a Bloom filter (bloom.h), from which a block cannot be removed. A counting filter
 * would allow that, but could not say which mount to ask. So the directory keeps a hash table with
 * a slot for each block and holder, and derives the filter from it:
 *
 *   summary  [      word 0      ][      word 1      ] ...
 *   slots    [ 0  1  2  3  4  5 ][ 6  7  8  9 10 11 ] ...
 *
 * The table uses linear probing, and a block's probe starts at the first of the six slots that
 * belong to its word. All blocks of a word therefore lie in one run of slots. When one leaves, the
 * word is computed again from that run, and only that word has to be sent to the peers.
 *
 * The table and the summary are rebuilt with three blocks to a word whenever they reach four, or
 * fall to one and a half. A block thus takes 14 to 37 bytes. After a rebuild every peer needs the
 * whole summary again.
 *
 * Rebuilding millions of slots at once would hold up every fetch, so it is incremental. The blocks
 * are copied to the next table word by word, and a block's word says which of the two tables has
 * it. Peers keep getting the old summary until the copy is complete.
 *
 * To be that small, a slot has only 40 bits of the block's hash, so the directory may name a holder
 * that does not have the block. That costs a useless question and never a wrong byte, since every
 * block is checked against its digest.
 */
#pragma once

#include "peerd/bloom.h"

/* Who has a block: the store of lent blocks (HOLDER_LENT), or one of the attached mounts. */
typedef uint8_t holder_id;
#define HOLDER_LENT ((holder_id)0)
#define MAX_HOLDERS 255

/*
 * A slot names its holder by a tag. Retiring the tag forgets all of the holder's blocks at once,
 * and the next rebuild drops their slots. Tag 0 is never used.
 */
#define TAG_BITS 9

struct slot_table {
	struct bloom summary;
	uint64_t *slots;
};

struct block_directory {
	struct slot_table table;
	struct slot_table next; /* its `slots` is NULL unless a rebuild is in progress */
	size_t copied_words;	/* the words of `table` whose blocks are in `next` */

	uint64_t *changed; /* a bit for each word of the summary that peers have yet to be sent */
	bool any_changed;
	bool reshaped; /* the summary has been rebuilt; the caller clears this */
	size_t count, retired_count;

	uint16_t tag_of[MAX_HOLDERS];
	struct {
		size_t slots;
		holder_id holder;
	} tags[1 << TAG_BITS];
};

/* Starts empty, with a random salt. */
void block_directory_init(struct block_directory *directory);
void block_directory_free(struct block_directory *directory);

/* During a rebuild, this is the size that it will have afterwards. */
uint64_t block_directory_bytes(const struct block_directory *directory);

/*
 * Counts one more copy of the block for this holder. Returns false, and changes nothing, if the
 * directory is full and cannot grow, or would grow by more than `room` bytes.
 */
bool block_directory_add(struct block_directory *directory, block_key key, holder_id holder,
			 uint64_t room);
/* Counts one copy fewer. A block that is not listed for this holder is ignored. */
void block_directory_remove(struct block_directory *directory, block_key key, holder_id holder);
/* Forgets all of a holder's blocks. They leave the summary with the rebuild that this starts. */
void block_directory_remove_holder(struct block_directory *directory, holder_id holder);

/* Does some microseconds of a rebuild, if one is in progress. Returns whether there is more. */
bool block_directory_rebuild_some(struct block_directory *directory);

/* Lists the holders that probably have the block, and returns their number. */
size_t block_directory_holders(const struct block_directory *directory, block_key key,
			       holder_id holders[MAX_HOLDERS]);

/*
 * Returns the number of changed words of the summary that it has put in `changes`: at most `max`,
 * in ascending order. They then no longer count as changed.
 */
size_t block_directory_take_changes(struct block_directory *directory,
				    struct summary_change *changes, size_t max);
