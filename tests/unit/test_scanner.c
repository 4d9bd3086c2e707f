/*
 * Scans a child process, which inherits one mapping and arranges it as each test asks. With the
 * argument "module" the tests go through kmod-scrubber, as tests/vm/test-module.sh has them do.
 */
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <xxhash.h>

#include "guest/scanner.h"
#include "tests/unit/unit.h"

#define PAGES ((size_t)SCANNER_MOST_PAGES)
#define AREA_BYTES (PAGES * BLOCK_BYTES)
#define NOBODY 65534

static enum scanner_kind kind = SCANNER_USER;
static uint8_t *area;
static pid_t child;
static int process;
static struct scanner *scanner;

static struct page_report reports[PAGES];
static uint8_t blocks[PAGES][BLOCK_BYTES];
static bool copied[PAGES];

static uint8_t *page(size_t number)
{
	return area + number * BLOCK_BYTES;
}

static void fill(size_t number)
{
	memcpy(page(number), test_block(number).words, BLOCK_BYTES);
}

static void fill_all(void)
{
	for (size_t i = 0; i < PAGES; i++)
		fill(i);
}

static void leave_alone(void)
{
}

static void start_child(void (*arrange)(void))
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

static int map_area(void **state)
{
	(void)state;
	area = mmap(NULL, AREA_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	madvise(area, AREA_BYTES, MADV_NOHUGEPAGE);
	return area == MAP_FAILED;
}

static int end_child(void **state)
{
	(void)state;
	if (child > 0) {
		kill(child, SIGKILL);
		waitpid(child, NULL, 0);
	}
	scanner_close(scanner);
	close(process);
	child = 0, scanner = NULL, process = -1;
	return munmap(area, AREA_BYTES);
}

/* Counts the child's pages that have a bit of pagemap set. */
static size_t pages_with(int bit)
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

static void assert_page(size_t number, size_t place, enum content_kind expected)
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

/* Scans, and copies in several orders. CONTENT_UNKNOWN stands for an absent page. */
static void assert_pages(enum content_kind (*expected)(size_t number))
{
	static const size_t strides[] = { 1, 7, 101, PAGES - 1 };
	size_t present = pages_with(PRESENT_BIT), exclusive = pages_with(EXCLUSIVE_BIT);

	memset(reports, 1, sizeof(reports));
	assert_int_equal(scanner_scan(scanner, (uintptr_t)area, PAGES, reports), 0);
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

static enum content_kind all_data(size_t number)
{
	(void)number;
	return CONTENT_DATA;
}

static enum content_kind all_absent(size_t number)
{
	(void)number;
	return CONTENT_UNKNOWN;
}

static enum content_kind mixture(size_t number)
{
	if (number % 7 == 0 || number / 150 == 1)
		return CONTENT_UNKNOWN;
	return number % 7 < 4 ? CONTENT_DATA : CONTENT_ZERO;
}

static void arrange_mixture(void)
{
	for (size_t i = 0; i < PAGES; i++) {
		if (mixture(i) == CONTENT_DATA)
			fill(i);
		else if (mixture(i) == CONTENT_ZERO)
			(void)*(volatile uint8_t *)page(i);
	}
}

static void absent_pages_stay_absent_and_zero_pages_are_not_merged(void **state)
{
	(void)state;
	start_child(arrange_mixture);
	assert_pages(mixture);
	for (size_t i = 0; i < PAGES; i++)
		assert_false(reports[i].merged);
}

/* Pinning unshares what fork shares just as it does what KSM has merged. */
static void shared_pages_stay_shared(void **state)
{
	(void)state;
	fill_all();
	start_child(leave_alone);
	assert_int_equal(pages_with(EXCLUSIVE_BIT), 0);
	assert_pages(all_data);
}

static void map_shared_memory(void)
{
	assert_ptr_equal(mmap(area, AREA_BYTES, PROT_READ | PROT_WRITE,
			      MAP_SHARED | MAP_ANONYMOUS | MAP_FIXED, -1, 0),
			 area);
	fill_all();
}

static void shared_memory_is_read(void **state)
{
	(void)state;
	map_shared_memory();
	start_child(fill_all);
	assert_pages(all_data);
}

/* fork leaves the page tables of a shared mapping empty. */
static void shared_memory_is_not_mapped_in(void **state)
{
	(void)state;
	map_shared_memory();
	start_child(leave_alone);
	assert_pages(all_absent);
}

static enum content_kind with_gaps(size_t number)
{
	return number % 32 < 3 || number % 32 == 31 ? CONTENT_UNKNOWN : CONTENT_DATA;
}

static void arrange_gaps(void)
{
	fill_all();
	for (size_t i = 0; i < PAGES; i += 32) {
		mprotect(page(i), 2 * BLOCK_BYTES, PROT_NONE);
		munmap(page(i + 2), BLOCK_BYTES);
		mprotect(page(i + 31), BLOCK_BYTES, PROT_NONE);
	}
}

static void pages_after_unreadable_ones_are_read(void **state)
{
	(void)state;
	start_child(arrange_gaps);
	assert_pages(with_gaps);
}

static void odd_requests_are_refused_or_find_nothing(void **state)
{
	const uint64_t outside[] = { 0, (uint64_t)1 << 62, (uint64_t)-4096 * 4096 };
	uint64_t unaligned = (uintptr_t)area + 1;

	(void)state;
	start_child(fill_all);
	assert_int_equal(scanner_scan(scanner, unaligned, 1, reports), -EINVAL);
	assert_int_equal(scanner_scan(scanner, (uintptr_t)area, PAGES + 1, reports), -EINVAL);
	assert_int_equal(scanner_scan(scanner, -BLOCK_BYTES, 2, reports), -EINVAL);
	assert_int_equal(scanner_copy(scanner, &unaligned, 1, blocks, copied), -EINVAL);
	assert_int_equal(scanner_scan(scanner, (uintptr_t)area, 0, reports), 0);
	for (size_t i = 0; i < ARRAY_SIZE(outside); i++) {
		assert_int_equal(scanner_scan(scanner, outside[i], 1, reports), 0);
		assert_int_equal(scanner_copy(scanner, &outside[i], 1, blocks, copied), 0);
		assert_false(reports[0].present || copied[0]);
	}
}

static void assert_gone(pid_t pid)
{
	uint64_t address = (uintptr_t)area;
	struct scanner *second;

	assert_int_equal(scanner_scan(scanner, address, PAGES, reports), -ESRCH);
	assert_int_equal(scanner_copy(scanner, &address, 1, blocks, copied), -ESRCH);
	assert_int_equal(scanner_open(kind, pid, process, &second), -ESRCH);
}

static void a_zombie_and_a_reaped_process_are_gone(void **state)
{
	struct scanner *second;
	siginfo_t end;

	(void)state;
	start_child(fill_all);
	kill(child, SIGKILL);
	assert_int_equal(waitid(P_PID, child, &end, WEXITED | WNOWAIT), 0);
	assert_gone(child);
	assert_int_equal(waitpid(child, NULL, 0), child);
	child = 0;
	assert_gone(end.si_pid);
	/* As if its number had passed to this process. */
	assert_int_equal(scanner_open(kind, getpid(), process, &second), -ESRCH);
}

static void another_user_is_refused(void **state)
{
	struct scanner *second;
	int result;

	(void)state;
	if (geteuid())
		skip();
	start_child(fill_all);
	assert_int_equal(seteuid(NOBODY), 0);
	result = scanner_open(kind, child, process, &second);
	assert_int_equal(seteuid(0), 0);
	assert_int_equal(result, -EPERM);
}

#define child_test(test) cmocka_unit_test_setup_teardown(test, map_area, end_child)

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		child_test(absent_pages_stay_absent_and_zero_pages_are_not_merged),
		child_test(shared_pages_stay_shared),
		child_test(shared_memory_is_read),
		child_test(shared_memory_is_not_mapped_in),
		child_test(pages_after_unreadable_ones_are_read),
		child_test(odd_requests_are_refused_or_find_nothing),
		child_test(a_zombie_and_a_reaped_process_are_gone),
		child_test(another_user_is_refused),
	};

	if (argc > 1 && !strcmp(argv[1], "module"))
		kind = SCANNER_MODULE;
	return cmocka_run_group_tests(tests, NULL, NULL);
}
