/*
 * The passes over an image behind `vmcachectl index`, `verify` and `warm`. Only `warm` touches the
 * cache and the disk tier.
 */
#include <fcntl.h>

#include "common/base/buffer.h"
#include "image/internal.h"

#define STEP_BLOCKS (IMAGE_MAX_BYTES / BLOCK_BYTES)

/* Longer than any file version takes to become stable once nothing else writes the file. */
#define STABLE_VERSION_TIMEOUT (3 * SECOND)

/* Reads the wanted blocks of a range, each to its own offset in `buffer`. */
static int read_wanted(struct image *image, const struct backing *backing, struct block_range range,
		       const bool *wanted, uint8_t *buffer)
{
	struct backing_run runs[STEP_BLOCKS / 2];
	size_t count = 0;

	for (size_t i = 0; i < range.end - range.first; i++)
		if (wanted[i])
			backing_add_block(runs, &count, range.first + i, buffer + i * BLOCK_BYTES);
	return backing_read(&image->io, backing, runs, count);
}

static bool warms(const struct audit *audit)
{
	return audit->kind == AUDIT_WARM || audit->kind == AUDIT_WARM_TIER;
}

static int audit_range(struct image *image, const struct backing *backing, struct audit *audit,
		       struct block_range range)
{
	CLEANUP(buffer_put) struct buffer memory = buffer_get(IMAGE_MAX_BYTES);
	uint8_t *buffer = memory.bytes;
	/* This is declared first so that it is waited for last, when the range is unlocked. */
	CLEANUP(tier_await_late) struct late_reads *late = NULL;
	CLEANUP(range_release) struct range_hold hold = { 0 };
	struct hole_finder holes = { .queue = &image->io, .backing = backing };
	bool verifying = audit->kind == AUDIT_VERIFY, wanted[STEP_BLOCKS] = { 0 }, may_learn;
	struct content contents[STEP_BLOCKS];
	uint64_t size;
	map_id id;
	int error;

	if (!buffer)
		return -ENOMEM;
	range_acquire(&image->ranges, &hold, range, RANGE_SHARED);
	/* The file may have been truncated meanwhile, and no digest may lie past its end. */
	size = image->size;
	range.end = MAX(range.first, MIN(range.end, howmany(size, BLOCK_BYTES)));
	id = map_lookup(image->map, range, contents);
	may_learn = coherence_may_learn(image);
	audit->unsteady |= id != audit->id || !(verifying || may_learn);
	audit->id = id;
	for (size_t i = 0; i < range.end - range.first; i++)
		wanted[i] = (contents[i].kind != CONTENT_UNKNOWN) == verifying;
	if (warms(audit))
		late = warm_from_copies(image, audit->kind, contents, range.end - range.first,
					buffer, wanted);
	error = read_wanted(image, backing, range, wanted, buffer);
	for (size_t i = 0; i < range.end - range.first && !error; i++) {
		struct content found = { .kind = CONTENT_UNKNOWN };
		bool hole;

		if (wanted[i])
			found = content_of(buffer + i * BLOCK_BYTES);
		hole = is_hole(&holes, range.first + i, found.kind == CONTENT_ZERO);
		audit->read_bytes += wanted[i] && !hole ? BLOCK_BYTES : 0;
		if (wanted[i] && contents[i].kind != CONTENT_UNKNOWN &&
		    !content_equal(&found, &contents[i]) && !audit->stale_blocks++)
			audit->first_stale_offset = (range.first + i) * BLOCK_BYTES;
		if (warms(audit) && found.kind == CONTENT_DATA)
			warm_offer(image, audit->kind, &found.digest, buffer + i * BLOCK_BYTES);
		if (warms(audit) && i % WARM_TEND_BLOCKS == WARM_TEND_BLOCKS - 1)
			cache_tend(image->set->cache);
		contents[i] = hole ? (struct content){ .kind = CONTENT_UNKNOWN } : found;
	}
	if (!error && !verifying && may_learn && !audit->stale_blocks)
		map_learn(image->map, id, range, contents);
	return error;
}

int image_open_for_audit(struct image_set *set, const char *path)
{
	AUTO_CLOSE int fd = open_beneath(set->root, path);
	struct stat status;

	if (fd < 0 || fstat(fd, &status) < 0)
		return fd < 0 ? fd : -errno;
	if (!S_ISREG(status.st_mode))
		return -EMEDIUMTYPE;
	/* An audit is no use of the image, so it leaves the access time alone where it may. */
	return backing_reopen(
		fd, O_RDONLY | (!geteuid() || geteuid() == status.st_uid ? O_NOATIME : 0));
}

int image_audit_begin(struct image *image, struct audit *audit)
{
	uint64_t size;

	if (image->bypass && audit->kind != AUDIT_VERIFY)
		return -ENOTSUP;
	if (audit->kind != AUDIT_VERIFY)
		coherence_await(image, STABLE_VERSION_TIMEOUT);
	audit->id = map_current(image->map);
	size = image->size;
	audit->size = MIN(size, audit->end);
	return 0;
}

int image_audit_step(struct image *image, const struct backing *backing, struct audit *audit)
{
	struct block_range range;
	int error = coherence_check(image, audit->offset + 1);

	if (error)
		return error;
	audit->size = image->size;
	audit->size = MIN(audit->size, audit->end);
	/* Verifying looks at holes too, for a digest that should not be there. */
	if (audit->kind != AUDIT_VERIFY)
		audit->offset = backing_next_data(backing, audit->offset);
	if (audit->offset >= audit->size) {
		audit->offset = audit->size;
		return 0;
	}
	if (warms(audit) && !tier_await_room(image->set->tier))
		return 1;
	range.first = audit->offset / BLOCK_BYTES;
	range.end = MIN(range.first + STEP_BLOCKS, howmany(audit->size, BLOCK_BYTES));
	committer_note_work(image);
	map_throttle(image->map);
	error = audit_range(image, backing, audit, range);
	audit->offset = MIN(audit->size, range.end * BLOCK_BYTES);
	return error ?: audit->offset < audit->size;
}

int image_audit_finish(struct image *image, struct audit *audit)
{
	int error = image_revalidate(image);

	audit->unsteady |= map_current(image->map) != audit->id;
	/* A mismatch is no fault of the index if the file version shows that the file changed. */
	if (audit->unsteady)
		audit->stale_blocks = 0;
	if (audit->stale_blocks)
		coherence_report_stale(image, audit->id);
	if (!error && (audit->kind != AUDIT_VERIFY || audit->stale_blocks))
		error = image_commit(image, true);
	return error;
}
