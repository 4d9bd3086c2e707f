/*
 * A summary of the blocks that a host has. It is a blocked Bloom filter, in which each block sets
 * five bits of a single 64-bit word. That gives somewhat more false hits than a classic filter of
 * the same size, but a test is one memory access and a change is one word on the wire.
 *
 * These functions are part of the protocol, since peers test each other's summaries with them.
 */
#pragma once

#include "common/proto/frame.h"

/* At this many blocks for each word, 0.5% of tests are false hits. */
#define BLOOM_MAX_PER_WORD 4

#define BLOOM_HASH_BITS 40

struct bloom {
	uint64_t salt;
	size_t word_count;
	uint64_t *words;
};

/* The key's lowest bit is ignored, because HOLDINGS frames use it as a flag. */
static inline uint64_t bloom_hash(const struct bloom *bloom, block_key key)
{
	return key_hash(key & ~HOLDING_ADDED, bloom->salt) >> (64 - BLOOM_HASH_BITS);
}

/* Returns the index of the word that a hash belongs to. */
static inline size_t bloom_word(const struct bloom *bloom, uint64_t hash)
{
	return hash * bloom->word_count >> BLOOM_HASH_BITS;
}

/* Returns the bits that a hash sets in its word. */
static inline uint64_t bloom_bits(uint64_t hash)
{
	uint64_t mixed = hash * 0x9e3779b97f4a7c15, bits = 0;

	for (int shift = 58; shift >= 34; shift -= 6)
		bits |= (uint64_t)1 << (mixed >> shift & 63);
	return bits;
}

static inline bool bloom_test(const struct bloom *bloom, block_key key)
{
	uint64_t hash = bloom_hash(bloom, key);

	return !(bloom_bits(hash) & ~bloom->words[bloom_word(bloom, hash)]);
}
