/* The scanner backend that reads a process's memory through kmod-scrubber's ioctls. */
#include <fcntl.h>
#include <sys/ioctl.h>

#include "guest/scanner_backend.h"

_Static_assert(SCANNER_MAX_PAGES <= VMCACHE_SCRUBBER_MAX_PAGES, "a call is one ioctl");
_Static_assert(BLOCK_BYTES == VMCACHE_SCRUBBER_PAGE_BYTES, "the module copies pages into blocks");
_Static_assert(sizeof(bool) == sizeof(__u8), "the module fills `copied` itself");

static struct vmcache_scrubber_header header_for(const struct scanner *scanner, size_t count)
{
	return (struct vmcache_scrubber_header){
		.version = VMCACHE_SCRUBBER_VERSION,
		.pid = scanner->pid,
		.count = count,
	};
}

static int module_open(struct scanner *scanner, int process)
{
	struct vmcache_scrubber_scan probe = { .header = header_for(scanner, 0) };
	int error;

	scanner->device = open(VMCACHE_SCRUBBER_DEVICE, O_RDONLY | O_CLOEXEC);
	if (scanner->device < 0)
		return errno == ENOENT || errno == ENXIO ? -ENODEV : -errno;
	error = checked(ioctl(scanner->device, VMCACHE_SCRUBBER_SCAN, &probe));
	if (error)
		return error == -EPROTO || error == -ENOTTY ? -ENODEV : error;
	/* The module takes a process ID, which may have been reused; the descriptor shows that. */
	return faccessat(process, "stat", F_OK, 0) ? -ESRCH : 0;
}

static int scan_range(const struct scanner *scanner, uint64_t address, size_t count,
		      struct page_report *reports)
{
	struct vmcache_scrubber_report answers[SCANNER_MAX_PAGES];
	struct vmcache_scrubber_scan request = {
		.header = header_for(scanner, count),
		.address = address,
		.reports = (uintptr_t)answers,
	};

	if (ioctl(scanner->device, VMCACHE_SCRUBBER_SCAN, &request))
		return -errno;
	for (size_t i = 0; i < count; i++) {
		reports[i].fingerprint = answers[i].fingerprint;
		reports[i].present = answers[i].flags & VMCACHE_SCRUBBER_PRESENT;
		reports[i].merged = answers[i].flags & VMCACHE_SCRUBBER_MERGED;
	}
	return 0;
}

static int module_scan(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		       struct page_report *reports)
{
	int error = 0;

	for (size_t first = 0, end; first < count && !error; first = end) {
		for (end = first + 1; end < count; end++)
			if (addresses[end] != addresses[end - 1] + BLOCK_BYTES)
				break;
		error = scan_range(scanner, addresses[first], end - first, reports + first);
	}
	return error;
}

static int module_copy(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		       void *blocks, bool *copied)
{
	struct vmcache_scrubber_copy request = {
		.header = header_for(scanner, count),
		.addresses = (uintptr_t)addresses,
		.pages = (uintptr_t)blocks,
		.copied = (uintptr_t)copied,
	};

	return checked(ioctl(scanner->device, VMCACHE_SCRUBBER_COPY, &request));
}

const struct scanner_backend scanner_module_backend = { module_open, module_scan, module_copy };
