/* What every unit test includes. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <ftw.h>
#include <stdio.h>

#include "common/block/digest.h"

/* A block that is different for each number, and never zero. */
struct test_block {
	uint64_t words[BLOCK_BYTES / 8];
	struct content content;
};

static inline struct test_block test_block(uint64_t number)
{
	struct test_block block = { .words = { number, 1, [BLOCK_BYTES / 8 - 1] = ~number } };

	block.content = content_of(block.words);
	return block;
}

/* Returns a block that compresses to a little over `noise` bytes. */
static inline struct test_block noisy_block(uint64_t number, size_t noise)
{
	struct test_block block = { .words = { number, noise } };

	for (size_t i = 2; i < noise / 8; i++)
		block.words[i] = (block.words[i - 1] ^ block.words[i - 1] >> 29 ^ number) *
					 0x9e3779b97f4a7c15 +
				 1;
	block.content = content_of(block.words);
	return block;
}

static inline int remove_entry(const char *path, const struct stat *status, int kind,
			       struct FTW *place)
{
	(void)status, (void)kind, (void)place;
	return remove(path);
}

/* A cmocka fixture whose state is the path of an empty directory. */
static inline int make_scratch(void **state)
{
	*state = must_format("%s/vmcachefs-unit.XXXXXX", getenv("TMPDIR") ?: "/tmp");
	return !mkdtemp(*state);
}

static inline int remove_scratch(void **state)
{
	AUTO_FREE char *path = *state;

	return nftw(path, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

#define scratch_test(test) cmocka_unit_test_setup_teardown(test, make_scratch, remove_scratch)

static inline void write_file(const char *directory, const char *name, const char *text)
{
	AUTO_FREE char *path = must_format("%s/%s", directory, name);
	FILE *file;

	*strrchr(path, '/') = '\0';
	assert_int_equal(make_directories(path, 0700), 0);
	path[strlen(path)] = '/';
	file = fopen(path, "w");
	assert_non_null(file);
	fputs(text, file);
	assert_int_equal(fclose(file), 0);
}
