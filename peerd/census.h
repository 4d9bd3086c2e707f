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
#define MOST_HOLDERS 255

struct census {
	struct bloom summary;
	uint64_t *changed; /* a bit for each word */
	bool any_changed;
	bool reshaped; /* the summary has a new size; for the caller to clear */
	uint64_t *slots;
	size_t count;
};

void census_init(struct census *census);
void census_free(struct census *census);
uint64_t census_bytes(const struct census *census);

/* Counts one more copy, unless that would take over `room` further bytes. */
bool census_add(struct census *census, block_key key, holder_id holder, uint64_t room);
void census_remove(struct census *census, block_key key, holder_id holder);
void census_remove_holder(struct census *census, holder_id holder);

/* Returns how many there are. */
size_t census_holders(const struct census *census, block_key key, holder_id holders[MOST_HOLDERS]);

/* Takes up to `most` of the words that have changed. Returns how many. */
size_t census_take_changes(struct census *census, struct summary_change *changes, size_t most);
