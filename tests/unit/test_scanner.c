/*
 * Scanning and copying another process's memory, without changing how it is mapped or shared. With
 * the argument "module" the tests go through kmod-scrubber, as they do under `make test-vm`.
 */
#include "tests/unit/scanned_child.h"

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

/* Pinning a page would unshare it, whether fork or KSM shared it, so fork can stand in for KSM. */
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
	remap_area(MAP_SHARED);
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
	/* This is what it would look like if the child's PID had been reused for this process. */
	assert_int_equal(scanner_open(kind, getpid(), process, &second), -ESRCH);
}

static void *kill_child_after(void *delay)
{
	sleep_for(*(nanoseconds *)delay);
	kill(child, SIGKILL);
	return NULL;
}

static void scan_until_gone(void)
{
	uint64_t addresses[PAGES], fingerprints[PAGES];
	int error;

	for (size_t i = 0; i < PAGES; i++) {
		addresses[i] = (uintptr_t)page(i);
		fingerprints[i] = page_fingerprint(page(i));
	}
	while (!(error = scanner_scan(scanner, (uintptr_t)area, PAGES, reports)) &&
	       !(error = scanner_copy(scanner, addresses, PAGES, blocks, copied)))
		for (size_t i = 0; i < PAGES; i++) {
			assert_true(!reports[i].present ||
				    reports[i].fingerprint == fingerprints[i]);
			assert_true(!copied[i] || !memcmp(blocks[i], page(i), BLOCK_BYTES));
		}
	assert_int_equal(error, -ESRCH);
}

static void the_child_dies_in_mid_scan(void **state)
{
	(void)state;
	fill_all();
	for (int round = 0; round < 20; round++) {
		nanoseconds delay = (round + 1) * MILLISECOND;
		pthread_t killer;

		start_child(round % 2 ? fill_all : leave_alone);
		assert_int_equal(thread_start(&killer, "killer", kill_child_after, &delay), 0);
		scan_until_gone();
		pthread_join(killer, NULL);
		reap_child();
	}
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
		child_test(the_child_dies_in_mid_scan),
		child_test(another_user_is_refused),
	};

	if (argc > 1 && !strcmp(argv[1], "module"))
		kind = SCANNER_MODULE;
	return cmocka_run_group_tests(tests, NULL, NULL);
}
