/*
 * Prints the CPU time that each scanner takes for a GiB of each kind of memory, and fails if their
 * fingerprints differ. Without the module it measures the other alone.
 *
 *   scanner_cost MEBIBYTES
 */
#include <err.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "guest/scanner.h"

#define ROUNDS 5
#define CALL_BYTES (SCANNER_MAX_PAGES * BLOCK_BYTES)

static const struct memory {
	const char *name;
	int advice;
	unsigned stride; /* between the pages that are present; 0 for none */
	bool shared;	 /* by fork, which takes the same paths as a merge by KSM */
} memories[] = {
	{ "4 KiB pages", MADV_NOHUGEPAGE, 1, false },
	{ "huge pages", MADV_HUGEPAGE, 1, false },
	{ "shared pages", MADV_NOHUGEPAGE, 1, true },
	{ "one page in eight", MADV_NOHUGEPAGE, 8, false },
	{ "absent", MADV_NOHUGEPAGE, 0, false },
};

static size_t bytes;

static void fill(uint8_t *area, size_t stride)
{
	for (size_t offset = 0; stride && offset < bytes; offset += stride * BLOCK_BYTES)
		*(uint64_t *)(area + offset) = ~offset;
}

static pid_t start_child(const struct memory *memory, uint8_t *area)
{
	pid_t child;

	madvise(area, bytes, memory->advice);
	fill(area, memory->shared ? memory->stride : 0);
	child = fork();
	if (child < 0)
		err(1, "fork");
	if (!child) {
		prctl(PR_SET_PDEATHSIG, SIGKILL);
		fill(area, memory->shared ? 0 : memory->stride);
		raise(SIGSTOP);
		_exit(0);
	}
	waitpid(child, NULL, WUNTRACED);
	return child;
}

static nanoseconds time_scan(struct scanner *scanner, uint8_t *area, struct page_report *reports)
{
	nanoseconds start = clock_now(CLOCK_THREAD_CPUTIME_ID);

	for (size_t offset = 0; offset < bytes; offset += CALL_BYTES)
		if (scanner_scan(scanner, (uintptr_t)area + offset, SCANNER_MAX_PAGES,
				 reports + offset / BLOCK_BYTES))
			errx(1, "a scan failed");
	return clock_now(CLOCK_THREAD_CPUTIME_ID) - start;
}

static double milliseconds_a_gibibyte(nanoseconds time)
{
	return (double)time / MILLISECOND * GIB / bytes;
}

static void measure(const struct memory *memory, uint8_t *area, pid_t child)
{
	size_t pages = bytes / BLOCK_BYTES;
	AUTO_FREE struct page_report *by_user = must_alloc(pages * sizeof(*by_user));
	AUTO_FREE struct page_report *by_module = must_alloc(pages * sizeof(*by_module));
	AUTO_FREE char *path = must_format("/proc/%d", child);
	AUTO_CLOSE int process = open(path, O_RDONLY | O_DIRECTORY);
	nanoseconds user_time = INT64_MAX, module_time = INT64_MAX, time;
	struct scanner *user, *module = NULL;
	int error = scanner_open(SCANNER_MODULE, child, process, &module);

	if ((error && error != -ENODEV) || scanner_open(SCANNER_USER, child, process, &user))
		errx(1, "cannot open a scanner");
	for (int round = 0; round < ROUNDS; round++) {
		time = time_scan(user, area, by_user);
		user_time = MIN(user_time, time);
		time = module ? time_scan(module, area, by_module) : 0;
		module_time = MIN(module_time, time);
	}
	for (size_t i = 0; module && i < pages; i++)
		if (by_user[i].fingerprint != by_module[i].fingerprint ||
		    by_user[i].present != by_module[i].present)
			errx(1, "%s: the scanners differ on page %zu", memory->name, i);

	printf("scan cost, %-17s user %7.1f ms/GiB", memory->name,
	       milliseconds_a_gibibyte(user_time));
	if (module)
		printf(", module %6.1f ms/GiB, ratio %.2f", milliseconds_a_gibibyte(module_time),
		       (double)module_time / user_time);
	putchar('\n');
	scanner_close(user);
	scanner_close(module);
}

int main(int argc, char **argv)
{
	bytes = argc == 2 ? roundup(strtoul(argv[1], NULL, 10) * MIB, CALL_BYTES) : 0;
	if (!bytes)
		errx(2, "usage: scanner_cost MEBIBYTES");
	for (size_t i = 0; i < ARRAY_SIZE(memories); i++) {
		uint8_t *area, *mapping = mmap(NULL, bytes + CALL_BYTES, PROT_READ | PROT_WRITE,
					       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
		pid_t child;

		if (mapping == MAP_FAILED)
			err(1, "mmap");
		area = mapping + CALL_BYTES - (uintptr_t)mapping % CALL_BYTES;
		child = start_child(&memories[i], area);
		measure(&memories[i], area, child);
		kill(child, SIGKILL);
		waitpid(child, NULL, 0);
		munmap(mapping, bytes + CALL_BYTES);
	}
	return 0;
}
