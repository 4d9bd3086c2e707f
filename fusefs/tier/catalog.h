/*
 * The catalog: where each block is on the tier's disk, and how often it has been used lately.
 *
 * It has to take under 0.5% of the tier's size, which is 20 bytes for each 4 KiB. So an entry is
 * one word, with only 24 bits of the block's hash:
 *
 *     | tag: 24 | uses: 2 | units - 1: 3 | start: 35 |
 *
 * About one lookup in a million therefore finds another block, which the check of its digest shows.
 * A block may be in either of two buckets of eight entries. If both are full, the least used entry
 * is lost, which costs only a miss.
 *
 * Reads of blocks that the tier does not hold are counted in a second, smaller table of ghosts,
 * which remembers about one and a half times as many blocks as the tier holds. Any thread may call
 * these functions.
 */
#pragma once

#include "tier/toc.h"

#define MAX_USES 3

/* Where a record is, in units from the start of the first segment. */
struct place {
	uint64_t start;
	unsigned int units;
};

static inline uint32_t segment_of(struct place place)
{
	return place.start / SEGMENT_UNITS;
}

static inline struct place place_in(uint32_t segment, const struct toc_entry *entry)
{
	return (struct place){ segment * SEGMENT_UNITS + entry->start, entry->units };
}

struct catalog;

uint64_t catalog_bytes(uint32_t segments);

/* Returns NULL if there is no memory. */
struct catalog *catalog_create(uint32_t segments);
void catalog_destroy(struct catalog *catalog);

void catalog_prefetch(const struct catalog *catalog, block_key key);

/* Returns the block's uses, or -1 if it is not listed. */
int catalog_find(struct catalog *catalog, block_key key, struct place *place);

/* Whether the catalog cannot tell two keys apart. */
bool catalog_confuses(const struct catalog *catalog, block_key left, block_key right);

/* Does nothing if the block is listed already. */
void catalog_add(struct catalog *catalog, block_key key, struct place place, unsigned int uses);

/* Returns false, and does nothing, unless the block is listed at this place. */
bool catalog_remove(struct catalog *catalog, block_key key, struct place place);

/* Removes the blocks of the segments from `first` up to `end`. It has to visit every entry. */
void catalog_remove_segments(struct catalog *catalog, uint32_t first, uint32_t end);

/* Adds to a block's uses, up to MAX_USES. Returns false if it is not listed. */
bool catalog_use(struct catalog *catalog, block_key key, unsigned int uses);

/* Counts a read of a block that is not listed, and returns how many are remembered. */
unsigned int catalog_use_ghost(struct catalog *catalog, block_key key);

/* Halves all counts, so that old popularity fades. */
void catalog_age(struct catalog *catalog);

/* The sum of the uses of a segment's blocks, and the number of those blocks. */
struct segment_use {
	uint32_t uses, blocks;
};
struct segment_use catalog_segment_use(const struct catalog *catalog, uint32_t segment);
uint64_t catalog_blocks(const struct catalog *catalog);
