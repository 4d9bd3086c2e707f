/* Reads images, and adds up what a cache would make of their blocks. */
#pragma once

#include "image/backing.h"
#include "vmcachectl/analysis/distinct.h"

struct survey {
	uint64_t size;
	uint64_t data_blocks;	   /* the blocks that are not all zeros */
	uint64_t distinct_blocks;  /* of those, the ones that `seen` did not have */
	uint64_t compressed_bytes; /* the size of their cache slots, after compression */
	uint64_t tier_bytes;	   /* the space that they take in the disk tier */
};

typedef void survey_progress_fn(uint64_t offset, uint64_t read_bytes, void *context);

/*
 * Reads a file and adds its blocks to `survey`, whose `size` the caller has set. `seen` has the
 * blocks of earlier files. After an error the figures cover what was read.
 */
int survey_file(struct survey *survey, const struct backing *backing, struct distinct *seen,
		survey_progress_fn *progress, void *context);

/* The cache_size that holds all distinct blocks, in whole mebibytes. */
uint64_t survey_cache_size(const struct survey *survey, bool compressing);
