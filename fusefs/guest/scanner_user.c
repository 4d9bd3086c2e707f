/*
 * The scanner that needs no module. pagemap says how each page may be read:
 *
 *   absent or swapped    not at all, since any read would fault it in
 *   exclusive, or file   by process_vm_readv, in batches
 *   shared, anonymous    by /proc/PID/mem, one system call for each: process_vm_readv pins pages,
 *                        and pinning such a page gives the process a copy of its own
 *
 * A page that is dropped or merged between the two steps is still faulted in or unshared. Only the
 * module closes that window.
 */
#include <fcntl.h>
#include <linux/kernel-page-flags.h>
#include <sys/uio.h>

#include "guest/scanner_backend.h"

#define PAGEMAP_PRESENT ((uint64_t)1 << 63)
#define PAGEMAP_FILE ((uint64_t)1 << 61)
#define PAGEMAP_EXCLUSIVE ((uint64_t)1 << 56)
#define PAGEMAP_FRAME (((uint64_t)1 << 55) - 1) /* zero without CAP_SYS_ADMIN */

/* The first bytes of this many pages are still in the first-level cache when they are hashed. */
#define BATCH_PAGES ((size_t)128)

/* Reading this many needless pagemap entries costs less than another system call. */
#define NEAR_PAGES 16

/* Pages to read. The first `length` bytes of each are stored one after another in `buffer`. */
struct batch {
	size_t count, length;
	const uint64_t *addresses, *entries;
	uint8_t *buffer;
	bool *done;
};

static bool may_pin(uint64_t entry)
{
	return (entry & PAGEMAP_PRESENT) && (entry & (PAGEMAP_EXCLUSIVE | PAGEMAP_FILE));
}

static bool is_shared(uint64_t entry)
{
	return (entry & PAGEMAP_PRESENT) && !may_pin(entry);
}

/* pagemap is bound to the memory it was opened on, and is empty once that has gone. */
static int check_alive(const struct scanner *scanner)
{
	uint64_t entry;
	ssize_t got = pread(scanner->pagemap, &entry, sizeof(entry), 0);

	if (got < 0)
		return -errno;
	return got ? 0 : -ESRCH;
}

static int read_pagemap(const struct scanner *scanner, uint64_t address, size_t count,
			uint64_t *entries)
{
	size_t wanted = count * sizeof(*entries);
	ssize_t got =
		pread(scanner->pagemap, entries, wanted, address / BLOCK_BYTES * sizeof(*entries));

	if (got < 0)
		return -errno;
	/* The read is also short at the end of the address space. */
	memset((char *)entries + got, 0, wanted - got);
	return got ? 0 : check_alive(scanner);
}

/* Reads the entries of neighbours in one call, whether the list runs up or down. */
static int read_scattered_pagemap(const struct scanner *scanner, const uint64_t *addresses,
				  size_t count, uint64_t *entries)
{
	const uint64_t near = NEAR_PAGES * BLOCK_BYTES;

	for (size_t first = 0, end; first < count; first = end) {
		uint64_t span[SCANNER_MAX_PAGES], low = addresses[first], high = low;
		int error;

		for (end = first + 1; end < count; end++) {
			uint64_t lower = MIN(low, addresses[end]),
				 higher = MAX(high, addresses[end]);

			if (low - lower > near || higher - high > near ||
			    higher - lower >= ARRAY_SIZE(span) * BLOCK_BYTES)
				break;
			low = lower;
			high = higher;
		}
		error = read_pagemap(scanner, low, (high - low) / BLOCK_BYTES + 1, span);
		if (error)
			return error;
		for (size_t i = first; i < end; i++)
			entries[i] = span[(addresses[i] - low) / BLOCK_BYTES];
	}
	return 0;
}

/* Joins neighbours, because the kernel locks and looks up the mapping for each vector. */
static void add_vector(struct iovec *vectors, size_t *count, uintptr_t start, size_t length)
{
	struct iovec *last = *count ? &vectors[*count - 1] : NULL;

	if (last && (uintptr_t)last->iov_base + last->iov_len == start)
		last->iov_len += length;
	else
		vectors[(*count)++] = (struct iovec){ (void *)start, length };
}

static int read_pinnable(const struct scanner *scanner, const struct batch *batch)
{
	size_t next = 0;

	for (;;) {
		struct iovec local[BATCH_PAGES], remote[BATCH_PAGES];
		size_t chosen[BATCH_PAGES], count = 0, locals = 0, remotes = 0, whole;
		ssize_t got;

		for (size_t i = next; i < batch->count; i++) {
			if (!may_pin(batch->entries[i]))
				continue;
			chosen[count++] = i;
			add_vector(local, &locals, (uintptr_t)(batch->buffer + i * batch->length),
				   batch->length);
			add_vector(remote, &remotes, batch->addresses[i], batch->length);
		}
		if (!count)
			return 0;
		got = process_vm_readv(scanner->pid, local, locals, remote, remotes, 0);
		if (got < 0 && errno != EFAULT)
			return -errno;
		whole = got < 0 ? 0 : got / batch->length;
		for (size_t i = 0; i < count && i < whole; i++)
			batch->done[chosen[i]] = true;
		if (whole >= count)
			return 0;
		/* The transfer stopped at a page that is unreadable, or has been unmapped since. */
		next = chosen[whole] + 1;
	}
}

/* A guest has long runs of one frame: the zero page, or the one that KSM made of its zeros. */
static bool repeats_frame(const struct batch *batch, size_t index)
{
	return index && batch->done[index - 1] && (batch->entries[index] & PAGEMAP_FRAME) &&
	       batch->entries[index] == batch->entries[index - 1];
}

static int read_shared(const struct scanner *scanner, const struct batch *batch)
{
	for (size_t i = 0; i < batch->count; i++) {
		uint8_t *destination = batch->buffer + i * batch->length;
		ssize_t got;

		if (!is_shared(batch->entries[i]))
			continue;
		if (repeats_frame(batch, i)) {
			memcpy(destination, destination - batch->length, batch->length);
			batch->done[i] = true;
			continue;
		}
		got = pread(scanner->memory, destination, batch->length, batch->addresses[i]);
		if (!got)
			return -ESRCH;
		if (got < 0 && errno != EIO)
			return -errno;
		batch->done[i] = got == (ssize_t)batch->length;
	}
	return 0;
}

static int read_batch(const struct scanner *scanner, const struct batch *batch)
{
	return read_pinnable(scanner, batch) ?: read_shared(scanner, batch);
}

/*
 * Whether KSM has merged a page. Call it only for a shared page, because Linux 6.12 sets KPF_KSM on
 * every anonymous one. On that kernel, or without access to the page flags, a page that fork()
 * shares is taken for merged. Without the flags, a page that starts with zeros never is.
 */
static bool is_merged(const struct scanner *scanner, uint64_t entry, const uint8_t *start)
{
	uint64_t frame = entry & PAGEMAP_FRAME, flags;

	if (frame && scanner->page_flags >= 0 &&
	    pread(scanner->page_flags, &flags, sizeof(flags), frame * sizeof(flags)) > 0)
		return flags & (uint64_t)1 << KPF_KSM;
	return memcmp(start, zero_block, FINGERPRINT_BYTES) != 0;
}

static int scan_batch(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		      const uint64_t *entries, struct page_report *reports)
{
	uint8_t starts[BATCH_PAGES][FINGERPRINT_BYTES];
	bool done[BATCH_PAGES] = { false };
	struct batch batch = { count, FINGERPRINT_BYTES, addresses, entries, starts[0], done };
	int error = read_batch(scanner, &batch);

	if (error)
		return error;
	for (size_t i = 0; i < count; i++) {
		if (!done[i])
			continue;
		if (repeats_frame(&batch, i)) {
			reports[i] = reports[i - 1];
			continue;
		}
		reports[i].fingerprint = page_fingerprint(starts[i]);
		reports[i].present = true;
		reports[i].merged =
			is_shared(entries[i]) && is_merged(scanner, entries[i], starts[i]);
	}
	return 0;
}

static int user_scan(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		     struct page_report *reports)
{
	uint64_t entries[SCANNER_MAX_PAGES];
	int error = read_scattered_pagemap(scanner, addresses, count, entries);

	for (size_t next = 0; !error && next < count;) {
		size_t length = MIN(count - next, BATCH_PAGES);

		if (!(entries[next] & PAGEMAP_PRESENT)) {
			next++;
			continue;
		}
		error = scan_batch(scanner, addresses + next, length, entries + next,
				   reports + next);
		next += length;
	}
	return error;
}

static int user_copy(const struct scanner *scanner, const uint64_t *addresses, size_t count,
		     void *blocks, bool *copied)
{
	for (size_t next = 0; next < count; next += BATCH_PAGES) {
		uint64_t entries[BATCH_PAGES];
		struct batch batch = {
			.count = MIN(count - next, BATCH_PAGES),
			.length = BLOCK_BYTES,
			.addresses = addresses + next,
			.entries = entries,
			.buffer = (uint8_t *)blocks + next * BLOCK_BYTES,
			.done = copied + next,
		};
		int error = read_scattered_pagemap(scanner, batch.addresses, batch.count, entries);

		if (!error)
			error = read_batch(scanner, &batch);
		if (error)
			return error;
	}
	return 0;
}

/* A zombie's files in /proc belong to root, so other users get EACCES once it has died. */
static bool has_memory(int process)
{
	AUTO_CLOSE int sizes = openat(process, "statm", O_RDONLY | O_CLOEXEC);
	char digit;

	return sizes >= 0 && read(sizes, &digit, 1) == 1 && digit != '0';
}

static int user_open(struct scanner *scanner, int process)
{
	scanner->memory = openat(process, "mem", O_RDONLY | O_CLOEXEC);
	if (scanner->memory >= 0)
		scanner->pagemap = openat(process, "pagemap", O_RDONLY | O_CLOEXEC);
	if (scanner->pagemap < 0) {
		int error = -errno;

		return error == -ENOENT || (error == -EACCES && !has_memory(process)) ? -ESRCH
										      : error;
	}
	scanner->page_flags = open("/proc/kpageflags", O_RDONLY | O_CLOEXEC);
	return check_alive(scanner);
}

const struct scanner_backend scanner_user_backend = { user_open, user_scan, user_copy };
