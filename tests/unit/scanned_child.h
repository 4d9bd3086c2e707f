/* A child process to scan. It inherits one area of memory, arranges it as a test asks, and stops.
 */
#pragma once

#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <xxhash.h>

#include "guest/scanner.h"
#include "tests/unit/unit.h"

#define PAGES ((size_t)SCANNER_MAX_PAGES)
#define AREA_BYTES (PAGES * BLOCK_BYTES)
#define RESERVE_BYTES (4 * AREA_BYTES)
#define NOBODY 65534

static enum scanner_kind kind = SCANNER_USER;
/* The area is one aligned huge page, with inaccessible memory on both sides. */
static uint8_t *reserve, *area;
static pid_t child;
static int process = -1;
static struct scanner *scanner;

static struct page_report reports[PAGES];
static uint8_t blocks[PAGES][BLOCK_BYTES];
static bool copied[PAGES];

static inline uint8_t *page(size_t number)
{
	return area + number * BLOCK_BYTES;
}

static inline void fill(size_t number)
{
	memcpy(page(number), test_block(number).words, BLOCK_BYTES);
}

static inline void fill_all(void)
{
	for (size_t i = 0; i < PAGES; i++)
		fill(i);
}

static inline void leave_alone(void)
{
}

static inline void start_child(void (*arrange)(void))
{
	AUTO_FREE char *path = NULL;
	int status;

	child = fork();
	assert_true(child >= 0);
	if (!child) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		arrange();
		raise(SIGSTOP);
		_exit(0);
	}
	assert_int_equal(waitpid(child, &status, WUNTRACED), child);
	assert_true(WIFSTOPPED(status));
	path = must_format("/proc/%d", child);
	process = open(path, O_RDONLY | O_DIRECTORY);
	assert_int_equal(scanner_open(kind, child, process, &scanner), 0);
}

static inline void remap_area(int flags)
{
	assert_ptr_equal(mmap(area, AREA_BYTES, PROT_READ | PROT_WRITE,
			      flags | MAP_ANONYMOUS | MAP_FIXED, -1, 0),
			 area);
}

static inline int map_area(void **state)
{
	(void)state;
	reserve = mmap(NULL, RESERVE_BYTES, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	assert_ptr_not_equal(reserve, MAP_FAILED);
	area = reserve + 2 * AREA_BYTES - (uintptr_t)reserve % AREA_BYTES;
	remap_area(MAP_PRIVATE);
	madvise(area, AREA_BYTES, MADV_NOHUGEPAGE);
	return 0;
}

static inline void reap_child(void)
{
	if (child > 0) {
		kill(child, SIGKILL);
		waitpid(child, NULL, 0);
	}
	scanner_close(scanner);
	close(process);
	child = 0, scanner = NULL, process = -1;
}

static inline int end_child(void **state)
{
	(void)state;
	reap_child();
	return munmap(reserve, RESERVE_BYTES);
}

/* Counts the child's pages that have a bit of pagemap set. */
static inline size_t pages_with(int bit)
{
	AUTO_CLOSE int pagemap = openat(process, "pagemap", O_RDONLY);
	uint64_t entries[PAGES];
	size_t count = 0;

	assert_int_equal(
		pread(pagemap, entries, sizeof(entries), (uintptr_t)area / BLOCK_BYTES * 8),
		sizeof(entries));
	for (size_t i = 0; i < PAGES; i++)
		count += entries[i] >> bit & 1;
	return count;
}

#define PRESENT_BIT 63
#define EXCLUSIVE_BIT 56

static inline void assert_page(size_t number, size_t place, enum content_kind expected)
{
	struct test_block block = test_block(number);
	const void *bytes = expected == CONTENT_ZERO ? (const void *)zero_block : block.words;

	assert_int_equal(reports[number].present, expected != CONTENT_UNKNOWN);
	assert_int_equal(copied[place], expected != CONTENT_UNKNOWN);
	if (expected == CONTENT_UNKNOWN)
		return;
	assert_int_equal(reports[number].fingerprint, XXH64(bytes, 256, 0));
	assert_int_equal(reports[number].fingerprint, page_fingerprint(bytes));
	assert_memory_equal(blocks[place], bytes, BLOCK_BYTES);
}

/* Fills `reports` by two calls, which each cross the end of a mapping and of a page table. */
static inline void scan_across_edges(void)
{
	const size_t before = 200;
	struct page_report wide[2 * PAGES];
	uint64_t start = (uintptr_t)area - before * BLOCK_BYTES;

	memset(wide, 1, sizeof(wide));
	assert_int_equal(scanner_scan(scanner, start, PAGES, wide), 0);
	assert_int_equal(scanner_scan(scanner, start + AREA_BYTES, PAGES, wide + PAGES), 0);
	for (size_t i = 0; i < ARRAY_SIZE(wide); i++)
		if (i < before || i >= before + PAGES)
			assert_false(wide[i].present);
	memcpy(reports, wide + before, sizeof(reports));
}

/*
 * Scans the area and copies its pages in several orders, and checks that each is as `expected`
 * says. CONTENT_UNKNOWN stands for an absent page.
 */
static inline void assert_pages(enum content_kind (*expected)(size_t number))
{
	static const size_t strides[] = { 1, 7, 101, PAGES - 1 };
	size_t present = pages_with(PRESENT_BIT), exclusive = pages_with(EXCLUSIVE_BIT);

	scan_across_edges();
	for (const size_t *stride = strides; stride < strides + ARRAY_SIZE(strides); stride++) {
		uint64_t addresses[PAGES];

		for (size_t i = 0; i < PAGES; i++)
			addresses[i] = (uintptr_t)page(i * *stride % PAGES);
		memset(blocks, 1, sizeof(blocks));
		assert_int_equal(scanner_copy(scanner, addresses, PAGES, blocks, copied), 0);
		for (size_t i = 0; i < PAGES; i++)
			assert_page(i * *stride % PAGES, i, expected(i * *stride % PAGES));
	}
	assert_int_equal(pages_with(PRESENT_BIT), present);
	assert_int_equal(pages_with(EXCLUSIVE_BIT), exclusive);
}

static inline enum content_kind all_data(size_t number)
{
	(void)number;
	return CONTENT_DATA;
}

static inline enum content_kind all_absent(size_t number)
{
	(void)number;
	return CONTENT_UNKNOWN;
}

#define child_test(test) cmocka_unit_test_setup_teardown(test, map_area, end_child)
