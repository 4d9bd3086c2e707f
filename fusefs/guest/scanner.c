/*
 * What the two scanners share: the fingerprint, and the checks of arguments, which are made here so
 * that both refuse the same calls.
 */
#include <xxhash.h>

#include "guest/scanner_backend.h"

uint64_t page_fingerprint(const void *page)
{
	return XXH64(page, FINGERPRINT_BYTES, 0);
}

int scanner_open(enum scanner_kind kind, pid_t pid, int process, struct scanner **result)
{
	struct scanner *scanner;
	int error;

	if (sysconf(_SC_PAGESIZE) != BLOCK_BYTES)
		return -EOPNOTSUPP;
	scanner = must_alloc(sizeof(*scanner));
	*scanner = (struct scanner){
		.backend = kind == SCANNER_MODULE ? &scanner_module_backend : &scanner_user_backend,
		.pid = pid,
		.device = -1,
		.pagemap = -1,
		.memory = -1,
		.page_flags = -1,
	};
	error = scanner->backend->open(scanner, process);
	if (error) {
		scanner_close(scanner);
		return error == -EACCES ? -EPERM : error;
	}
	*result = scanner;
	return 0;
}

void scanner_close(struct scanner *scanner)
{
	if (!scanner)
		return;
	close_pointee(&scanner->device);
	close_pointee(&scanner->pagemap);
	close_pointee(&scanner->memory);
	close_pointee(&scanner->page_flags);
	free(scanner);
}

static bool is_page_range(uint64_t address, size_t count)
{
	return address % BLOCK_BYTES == 0 && address <= UINT64_MAX - count * BLOCK_BYTES;
}

static bool is_page_list(const uint64_t *addresses, size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (!is_page_range(addresses[i], 1))
			return false;
	return true;
}

int scanner_scan_list(struct scanner *scanner, const uint64_t *addresses, size_t count,
		      struct page_report *reports)
{
	if (count > SCANNER_MAX_PAGES || !is_page_list(addresses, count))
		return -EINVAL;
	memset(reports, 0, count * sizeof(*reports));
	return scanner->backend->scan(scanner, addresses, count, reports);
}

int scanner_scan(struct scanner *scanner, uint64_t address, size_t count,
		 struct page_report *reports)
{
	uint64_t addresses[SCANNER_MAX_PAGES];

	if (count > SCANNER_MAX_PAGES || !is_page_range(address, count))
		return -EINVAL;
	for (size_t i = 0; i < count; i++)
		addresses[i] = address + i * BLOCK_BYTES;
	return scanner_scan_list(scanner, addresses, count, reports);
}

int scanner_copy(struct scanner *scanner, const uint64_t *addresses, size_t count, void *blocks,
		 bool *copied)
{
	if (count > SCANNER_MAX_PAGES)
		return -EINVAL;
	memset(copied, 0, count * sizeof(*copied));
	if (!is_page_list(addresses, count))
		return -EINVAL;
	return scanner->backend->copy(scanner, addresses, count, blocks, copied);
}
