/*
 * Exactly which blocks a pool's holders on this host have, and the summary that follows from it.
 *
 * The table is in the order of the hashes, so the blocks behind one word of the summary lie
 * together, and the word can be worked out again when one leaves. A block takes 14 to 37 bytes.
 */
#pragma once

#include "peerd/bloom.h"

/* The lent blocks, or a mount. */
typedef uint8_t holder_id;
#define HOLDER_LENT ((holder_id)0)
#define MAX_HOLDERS 255

struct block_directory {
	struct bloom summary;
	uint64_t *changed; /* a bit for each word */
	bool any_changed;
	bool reshaped; /* the summary has a new size; for the caller to clear */
	uint64_t *slots;
	size_t count;
};

void block_directory_init(struct block_directory *block_directory);
void block_directory_free(struct block_directory *block_directory);
uint64_t block_directory_bytes(const struct block_directory *block_directory);

/* Counts one more copy, unless that would take over `room` further bytes. */
bool block_directory_add(struct block_directory *block_directory, block_key key, holder_id holder,
			 uint64_t room);
void block_directory_remove(struct block_directory *block_directory, block_key key,
			    holder_id holder);
void block_directory_remove_holder(struct block_directory *block_directory, holder_id holder);

/* Returns how many there are. */
size_t block_directory_holders(const struct block_directory *block_directory, block_key key,
			       holder_id holders[MAX_HOLDERS]);

/* Takes up to `max` of the words that have changed. Returns how many. */
size_t block_directory_take_changes(struct block_directory *block_directory,
				    struct summary_change *changes, size_t max);
