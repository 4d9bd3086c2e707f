/* Counts an image's zero, duplicate and compressible blocks, and estimates the cache they need. */
#include "vmcachectl/analysis/survey.h"

#include <xxhash.h>

#include "cache/cache.h"
#include "cache/codec.h"
#include "common/base/buffer.h"
#include "tier/tier.h"

/* No data is served from these figures, so a fast hash can stand in for SHA-256. */
static void add_block(struct survey *survey, struct distinct *seen, const uint8_t *block)
{
	uint8_t compressed[MAX_COMPRESSED_BYTES];
	uint64_t weight;
	size_t length;

	if (!memcmp(block, zero_block, BLOCK_BYTES))
		return;
	survey->data_blocks++;
	weight = distinct_add(seen, XXH3_64bits(block, BLOCK_BYTES));
	survey->distinct_blocks += weight;
	if (!weight)
		return;
	length = block_compress(block, compressed) ?: BLOCK_BYTES;
	survey->compressed_bytes += weight * slot_bytes_for(length);
	survey->tier_bytes += weight * tier_cost_of(length);
}

int survey_file(struct survey *survey, const struct backing *backing, struct distinct *seen,
		survey_progress_fn *progress, void *context)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(MIB);
	int error = buffer.bytes ? 0 : -ENOMEM;
	uint64_t offset = 0, read_bytes = 0;

	while (!error && (offset = backing_next_data(backing, offset)) < survey->size) {
		struct backing_run run = { buffer.bytes, offset / BLOCK_BYTES * BLOCK_BYTES, MIB,
					   0 };

		error = backing_read(NULL, backing, &run, 1);
		for (size_t at = 0; !error && at < run.got; at += BLOCK_BYTES)
			add_block(survey, seen, buffer.bytes + at);
		offset = run.offset + run.length;
		read_bytes += run.got;
		progress(MIN(offset, survey->size), read_bytes, context);
	}
	/* An estimate from a sample can exceed the number of blocks that there are. */
	if (survey->distinct_blocks > survey->data_blocks) {
		survey->compressed_bytes =
			survey->compressed_bytes / survey->distinct_blocks * survey->data_blocks;
		survey->distinct_blocks = survey->data_blocks;
	}
	return error;
}

/*
 * A compressing cache needs slack: it leaves its recent and hot blocks uncompressed, and has free
 * slots of each size.
 */
uint64_t survey_cache_size(const struct survey *survey, bool compressing)
{
	uint64_t overhead = survey->distinct_blocks * CACHE_BLOCK_OVERHEAD;
	uint64_t plain = survey->distinct_blocks * BLOCK_BYTES + overhead;
	uint64_t compressed =
		MAX((survey->compressed_bytes + overhead) / 10 * 11 + 2 * MIB, 8 * MIB);

	plain += plain / 128 + MIB / 2;
	return roundup(compressing ? MIN(compressed, plain) : plain, MIB);
}
