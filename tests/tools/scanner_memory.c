/*
 * Both scanners against the kinds of memory that need a machine set up for them. It changes kernel
 * settings, so it is for tests/vm/inside/scanners.sh only.
 *
 *   scanner_memory module|user
 */
#include <linux/kernel-page-flags.h>
#include <sys/uio.h>

#include "tests/unit/scanned_child.h"

#define SWAPPED_BIT 62
#define FRAME_MASK (((uint64_t)1 << 55) - 1)
/* Below the first megabyte and not RAM, so that /dev/mem maps it. */
#define VIDEO_MEMORY 0xa0000

static void set(const char *path, const char *value)
{
	AUTO_CLOSE int file = open(path, O_WRONLY);

	assert_int_equal(write(file, value, strlen(value)), strlen(value));
}

/* Returns the number that follows `name` in a text file. */
static long figure(const char *name, int directory, const char *path)
{
	AUTO_CLOSE int file = openat(directory, path, O_RDONLY);
	char text[16384] = "";
	const char *place;

	for (ssize_t length = 0, got = 1; got > 0; length += got)
		got = read(file, text + length, sizeof(text) - 1 - length);
	place = strstr(text, name);
	assert_non_null(place);
	return place ? strtol(place + strlen(name), NULL, 10) : 0;
}

static long child_kibibytes(const char *name)
{
	return figure(name, process, "smaps_rollup");
}

static void fill_with_twins(void)
{
	uint8_t *twins =
		mmap(NULL, AREA_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	fill_all();
	for (size_t i = 0; i < PAGES; i += 2)
		memcpy(twins + i * BLOCK_BYTES, page(i), BLOCK_BYTES);
	madvise(area, AREA_BYTES, MADV_MERGEABLE);
	madvise(twins, AREA_BYTES, MADV_MERGEABLE);
}

static void merges_are_reported_and_survive(void **state)
{
	struct iovec local = { blocks, AREA_BYTES }, remote = { area, AREA_BYTES };
	nanoseconds deadline = monotonic_now() + 30 * SECOND;

	(void)state;
	start_child(fill_with_twins);
	set("/sys/kernel/mm/ksm/pages_to_scan", "1000");
	set("/sys/kernel/mm/ksm/run", "1");
	while (pages_with(EXCLUSIVE_BIT) > PAGES / 2 && monotonic_now() < deadline)
		sleep_for(20 * MILLISECOND);
	/* Stop KSM, which would otherwise merge again any page that a scan has unshared. */
	set("/sys/kernel/mm/ksm/run", "0");
	assert_pages(all_data);
	for (size_t i = 0; i < PAGES; i++)
		assert_int_equal(reports[i].merged, i % 2 == 0);

	/* process_vm_readv() does unshare the pages, which shows that this test would notice. */
	assert_int_equal(process_vm_readv(child, &local, 1, &remote, 1, 0), AREA_BYTES);
	assert_int_equal(pages_with(EXCLUSIVE_BIT), PAGES);
}

/*
 * Linux 6.12 does so. This asks about the area's first page, which must be filled and not merged.
 */
static bool kernel_flags_every_page_as_merged(void)
{
	AUTO_CLOSE int pagemap = open("/proc/self/pagemap", O_RDONLY);
	AUTO_CLOSE int page_flags = open("/proc/kpageflags", O_RDONLY);
	uint64_t entry, flags;

	assert_int_equal(pread(pagemap, &entry, 8, (uintptr_t)area / BLOCK_BYTES * 8), 8);
	assert_int_equal(pread(page_flags, &flags, 8, (entry & FRAME_MASK) * 8), 8);
	return flags >> KPF_KSM & 1;
}

static void sharing_by_fork_is_not_a_merge(void **state)
{
	(void)state;
	fill_all();
	if (kind == SCANNER_USER && kernel_flags_every_page_as_merged())
		skip();
	start_child(leave_alone);
	assert_pages(all_data);
	for (size_t i = 0; i < PAGES; i++)
		assert_false(reports[i].merged);
}

static enum content_kind first_half(size_t number)
{
	return number < PAGES / 2 ? CONTENT_DATA : CONTENT_UNKNOWN;
}

static void swap_out_second_half(void)
{
	fill_all();
	madvise(page(PAGES / 2), AREA_BYTES / 2, MADV_PAGEOUT);
}

static void swapped_pages_stay_out(void **state)
{
	(void)state;
	start_child(swap_out_second_half);
	assert_pages(first_half);
	assert_int_equal(pages_with(SWAPPED_BIT), PAGES / 2);
}

static void a_transparent_huge_page_stays_whole(void **state)
{
	(void)state;
	assert_int_equal(madvise(area, AREA_BYTES, MADV_HUGEPAGE), 0);
	start_child(fill_all);
	assert_pages(all_data);
	assert_int_equal(child_kibibytes("AnonHugePages:"), AREA_BYTES / KIB);
}

static enum content_kind all_zeros(size_t number)
{
	(void)number;
	return CONTENT_ZERO;
}

static void read_first_page(void)
{
	(void)*(volatile uint8_t *)area;
}

static void the_huge_zero_page_is_read(void **state)
{
	(void)state;
	assert_int_equal(madvise(area, AREA_BYTES, MADV_HUGEPAGE), 0);
	start_child(read_first_page);
	assert_pages(all_zeros);
	assert_int_equal(child_kibibytes("AnonHugePages:"), 0);
}

static void hugetlb_is_read_and_released(void **state)
{
	long free_pages = figure("HugePages_Free:", AT_FDCWD, "/proc/meminfo");

	(void)state;
	remap_area(MAP_PRIVATE | MAP_HUGETLB);
	start_child(fill_all);
	assert_pages(all_data);
	reap_child();
	assert_int_equal(figure("HugePages_Free:", AT_FDCWD, "/proc/meminfo"), free_pages);
}

static void absent_hugetlb_stays_absent(void **state)
{
	(void)state;
	remap_area(MAP_PRIVATE | MAP_HUGETLB);
	start_child(leave_alone);
	assert_pages(all_absent);
}

static void shared_hugetlb_is_not_mapped_in(void **state)
{
	(void)state;
	remap_area(MAP_SHARED | MAP_HUGETLB);
	fill_all();
	start_child(leave_alone);
	assert_pages(all_absent);
}

static void device_memory_is_absent(void **state)
{
	AUTO_CLOSE int device = open("/dev/mem", O_RDONLY);
	void *place = page(PAGES / 2);

	(void)state;
	for (size_t i = 0; i < PAGES / 2; i++)
		fill(i);
	assert_ptr_equal(mmap(place, 16 * BLOCK_BYTES, PROT_READ, MAP_SHARED | MAP_FIXED, device,
			      VIDEO_MEMORY),
			 place);
	start_child(leave_alone);
	assert_pages(first_half);
}

static void *rest(void *unused)
{
	pause();
	return unused;
}

/* Balancing marks pages only while their process runs, and on one node only if it has threads. */
static void run_until_marked(void)
{
	long before = figure("numa_pte_updates", AT_FDCWD, "/proc/vmstat");

	alarm(40);
	fill_all();
	thread_start(NULL, "rest", rest, NULL);
	while (figure("numa_pte_updates", AT_FDCWD, "/proc/vmstat") < before + (long)PAGES)
		continue;
}

static void pages_marked_by_numa_balancing_are_read(void **state)
{
	(void)state;
	set("/proc/sys/kernel/numa_balancing", "1");
	start_child(run_until_marked);
	set("/proc/sys/kernel/numa_balancing", "0");
	assert_pages(all_data);
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		child_test(merges_are_reported_and_survive),
		child_test(sharing_by_fork_is_not_a_merge),
		child_test(swapped_pages_stay_out),
		child_test(a_transparent_huge_page_stays_whole),
		child_test(the_huge_zero_page_is_read),
		child_test(hugetlb_is_read_and_released),
		child_test(absent_hugetlb_stays_absent),
		child_test(shared_hugetlb_is_not_mapped_in),
		child_test(device_memory_is_absent),
		child_test(pages_marked_by_numa_balancing_are_read),
	};

	if (argc != 2 || !getenv("INSIDE_TEST_VM")) {
		fputs("usage, inside a test VM only: scanner_memory module|user\n", stderr);
		return 2;
	}
	kind = strcmp(argv[1], "module") ? SCANNER_USER : SCANNER_MODULE;
	return cmocka_run_group_tests(tests, NULL, NULL);
}
