/* copy_file_range between images, which carries the digests over without reading. */
#include "image/internal.h"

/* A copy locks its ranges, and may fill the page cache, for this many bytes at a time. */
#define COPY_STEP (16 * MIB)
#define MAX_COPIED GIB

/* Gives the copy the digests of the original's blocks. */
static void carry_digests(struct image_position from, map_id from_id, struct image_position to,
			  map_id to_id, uint64_t length)
{
	uint64_t end = from.offset + length;
	struct block_range whole = { howmany(from.offset, BLOCK_BYTES), end / BLOCK_BYTES };
	block_no shift = to.offset / BLOCK_BYTES - from.offset / BLOCK_BYTES;
	struct content contents[MAP_MAX_BLOCKS];
	struct hole_finder holes = { .queue = &to.image->io, .backing = to.backing };

	if (from.offset % BLOCK_BYTES != to.offset % BLOCK_BYTES || image_revalidate(from.image) ||
	    image_revalidate(to.image))
		return;
	if (end == from.image->size && to.offset + length == to.image->size)
		whole.end = howmany(end, BLOCK_BYTES);
	for (block_no first = whole.first; first < whole.end; first += MAP_MAX_BLOCKS) {
		struct block_range step = { first, MIN(whole.end, first + MAP_MAX_BLOCKS) };

		if (map_lookup(from.image->map, step, contents) != from_id)
			return;
		for (block_no block = step.first; block < step.end; block++)
			if (is_hole(&holes, block + shift,
				    contents[block - first].kind == CONTENT_ZERO))
				contents[block - first].kind = CONTENT_UNKNOWN;
		map_learn(to.image->map, to_id,
			  (struct block_range){ step.first + shift, step.end + shift }, contents);
	}
}

/* Locks both ranges: in the order of the images' addresses, or as one range within one image. */
static void hold_both(struct image_position from, struct image_position to, uint64_t length,
		      struct range_hold *source_hold, struct range_hold *target_hold)
{
	struct block_range source = blocks_under(from.offset, length);
	struct block_range target = blocks_under(to.offset, length);

	if (from.image == to.image)
		target = (struct block_range){ MIN(source.first, target.first),
					       MAX(source.end, target.end) };
	if ((uintptr_t)from.image < (uintptr_t)to.image)
		range_acquire(&from.image->ranges, source_hold, source, RANGE_SHARED);
	range_acquire(&to.image->ranges, target_hold, target, RANGE_EXCLUSIVE);
	if ((uintptr_t)from.image > (uintptr_t)to.image)
		range_acquire(&from.image->ranges, source_hold, source, RANGE_SHARED);
}

/*
 * Picks the descriptor to copy through. Only network storage checks a descriptor's locks, so only
 * there is the one that holds them needed. Elsewhere its O_DIRECT would make the copy slow.
 */
static int copying_fd(struct image_position side)
{
	bool checks_locks = side.backing->locks != LOCKS_NONE && !side.image->local_clock;

	return checks_locks ? backing_main_fd(side.backing) : side.backing->fd;
}

static ssize_t copy_on_storage(struct image_position from, struct image_position to,
			       uint64_t length)
{
	off_t in = (off_t)from.offset, out = (off_t)to.offset;
	ssize_t copied;
	WITH_CREDENTIALS(to.backing->writer);

	writeback_begin(to.image);
	copied = copy_file_range(copying_fd(from), &in, copying_fd(to), &out, length, 0);
	if (copied < 0 && errno == EINVAL)
		copied = copy_file_range(from.backing->fd, &in, to.backing->fd, &out, length, 0);
	return writeback_end(to.image, to.backing->fd, to.offset, length,
			     copied < 0 ? -errno : copied);
}

static ssize_t copy_step(struct image_position from, struct image_position to, uint64_t length)
{
	CLEANUP(range_release) struct range_hold source_hold = { 0 };
	CLEANUP(range_release) struct range_hold target_hold = { 0 };
	struct change change;
	map_id from_id;
	uint64_t size;
	ssize_t copied;

	hold_both(from, to, length, &source_hold, &target_hold);
	copied = image_revalidate(from.image);
	size = from.image->size;
	if (copied || from.offset >= size)
		return copied;
	length = MIN(length, size - from.offset);
	copied = change_begin(&change, to.image, to.backing, blocks_under(to.offset, length));
	if (copied)
		return copied;
	from_id = map_current(from.image->map);
	copied = copy_on_storage(from, to, length);
	change_end(&change, copied, copied > 0 ? to.offset + copied : 0);
	backing_drop_pages(from.backing->fd, from.offset, length);
	if (copied > 0) {
		image_count_written(to.image, copied);
		carry_digests(from, from_id, to, change.id, copied);
	}
	return copied;
}

ssize_t image_copy(struct image_position from, struct image_position to, uint64_t length)
{
	uint64_t done = 0;

	length = MIN(length, MAX_COPIED);
	while (done < length) {
		/* Steps end on block boundaries, so that no block is copied in two halves. */
		ssize_t copied = copy_step(from, to,
					   MIN(length - done, COPY_STEP - to.offset % BLOCK_BYTES));

		if (copied <= 0)
			return done ? (ssize_t)done : copied;
		done += copied;
		from.offset += copied;
		to.offset += copied;
	}
	return (ssize_t)done;
}
