/*
 * Brackets every change that the mount makes to a file. Before the change, the range's digests are
 * forgotten, and a write intent is synced if a crash could bring them back. After it, the file
 * version and size are brought up to date.
 */
#include "image/fragments.h"
#include "image/internal.h"

struct protection {
	struct change *change;
	int error;
};

/* Makes the forgetting durable. It waits for the index's disk, so a task gives it to a helper. */
static void protect(void *argument)
{
	struct protection *protection = argument;
	const struct map_change *forgotten = &protection->change->forgotten;
	struct image *image = protection->change->image;
	nanoseconds not_before;

	/* If the index cannot be written, the file's ctime must show that its record is stale. */
	if (map_protect_change(image->map, forgotten, &not_before) &&
	    forgotten->range.first < forgotten->range.end)
		protection->error = coherence_outdate_record(image, not_before);
}

int change_begin(struct change *change, struct image *image, const struct backing *backing,
		 struct block_range range)
{
	struct protection protection = { .change = change };
	int error;

	*change = (struct change){ .image = image,
				   .backing = backing,
				   .forgotten.range = range,
				   .began = monotonic_now() };
	error = coherence_begin_change(change);
	if (error)
		return error;
	image->changed = true;
	if (backing && backing->locks == LOCKS_OF_GUEST)
		image->guest_wrote_at = change->began;
	fragments_forget(map_current(image->map), range);
	if (!map_begin_change(image->map, &change->forgotten))
		io_call(&image->io, IO_WRITES, protect, &protection);
	if (protection.error) {
		change_end(change, protection.error, 0);
		return protection.error;
	}
	committer_note_work(image);
	change->id = map_current(image->map);
	if (!coherence_may_learn(image))
		change->id = 0;
	return 0;
}

void change_end(struct change *change, ssize_t result, uint64_t end)
{
	struct image *image = change->image;
	int error = (int)MIN(result, 0);

	if (change->backing) {
		coherence_note_error(image, change->backing, error);
		image->writes += !error;
	}
	coherence_end_change(change, error, end);
	map_end_change(image->map, &change->forgotten);
}
