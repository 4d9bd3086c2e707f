/* The stand-in guest's data: blocks that anyone can derive again, and the order of a trace. */
#pragma once

#include <endian.h>
#include <err.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#define BLOCK ((size_t)4096)
#define BLOCK_WORDS (BLOCK / sizeof(uint64_t))

static inline void *resize_array(void *array, size_t count, size_t size)
{
	array = reallocarray(array, count ? count : 1, size);
	if (!array)
		err(1, "allocating");
	return array;
}

/* SplitMix64: neighbouring states give unrelated streams. */
static inline uint64_t next_random(uint64_t *state)
{
	uint64_t value = *state += 0x9e3779b97f4a7c15;

	value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
	value = (value ^ value >> 27) * 0x94d049bb133111eb;
	return value ^ value >> 31;
}

/* A compressible block repeats its first quarter. */
static inline void derive_block(uint64_t *words, uint32_t seed, uint32_t block, bool compressible)
{
	size_t fresh = compressible ? BLOCK_WORDS / 4 : BLOCK_WORDS;
	uint64_t state = (uint64_t)seed << 32 | block;

	state = next_random(&state);
	for (size_t i = 0; i < BLOCK_WORDS; i++)
		words[i] = i < fresh ? next_random(&state) : words[i - fresh];
}

struct trace {
	uint32_t *blocks;
	size_t length;
	uint32_t distinct;
};

/* Numbers the blocks of the first `limit` accesses as they appear, to fit a small image. */
static inline struct trace load_trace(const char *path, size_t limit)
{
	struct trace trace = { .blocks = resize_array(NULL, limit, sizeof(uint32_t)) };
	size_t slot_count = 2 * limit + 1;
	struct {
		uint32_t original, number_plus_one;
	} *slots = calloc(slot_count, sizeof(*slots));
	FILE *file = fopen(path, "rb");
	uint32_t original;

	if (!file || !slots)
		err(1, "%s", path);
	while (trace.length < limit && fread(&original, sizeof(original), 1, file) == 1) {
		uint64_t state = le32toh(original);
		size_t slot = next_random(&state) % slot_count;

		while (slots[slot].number_plus_one && slots[slot].original != original)
			slot = (slot + 1) % slot_count;
		if (!slots[slot].number_plus_one) {
			slots[slot].original = original;
			slots[slot].number_plus_one = ++trace.distinct;
		}
		trace.blocks[trace.length++] = slots[slot].number_plus_one - 1;
	}
	fclose(file);
	free(slots);
	return trace;
}
