/*
 * Finds the images that were deleted behind the mount, and removes their index entries. Most images
 * are still at the path where they were last seen. The directory tree is walked only for the
 * others, which may just have moved.
 */
#include "image/internal.h"

/* An indexed image, which may or may not still exist. */
struct candidate {
	struct table_link link;
	struct candidate *next;
	struct stored_image seen;
	char *found_at;
};

struct sweep {
	struct image_set *set;
	struct candidate *all;
	struct table missing; /* by inode */
};

static void add_candidate(const struct stored_image *image, void *context)
{
	struct candidate *candidate = must_alloc(sizeof(*candidate));
	struct sweep *sweep = context;

	candidate->seen = *image;
	candidate->seen.path = must_format("%s", image->path);
	candidate->next = sweep->all;
	sweep->all = candidate;
}

static bool is_present(struct image_set *set, const struct stored_image *image)
{
	AUTO_CLOSE int fd = open_beneath(set->root, image->path);
	struct stat status;

	if (fd >= 0 && !fstat(fd, &status) && S_ISREG(status.st_mode) &&
	    key_equal(key_of(set, &status), image->key))
		return true;
	WITH_LOCK(&set->lock);

	return registry_find(set, image->key);
}

static void note_file(const struct stat *status, const char *path, void *context)
{
	struct sweep *sweep = context;

	for (struct table_link *link = table_find(&sweep->missing, status->st_ino); link;
	     link = table_find_next(link)) {
		struct candidate *candidate = container_of(link, struct candidate, link);
		const struct record *record = &candidate->seen.record;
		nanoseconds ctime = status->st_ctim.tv_sec * SECOND + status->st_ctim.tv_nsec;

		/*
		 * With another ctime the digests are invalid, even if this is the same file and not
		 * a reused inode.
		 */
		if (!candidate->found_at &&
		    key_equal(key_of(sweep->set, status), candidate->seen.key) &&
		    (record->write_intents.changing ? ctime <= record->expiry
						    : ctime == record->file_version.ctime))
			candidate->found_at = must_format("%s", path);
	}
}

/*
 * Stores the new path of each missing image that the walk found, and deletes the others' records.
 */
static void update_missing_records(struct sweep *sweep)
{
	struct table_link *link = table_next(&sweep->missing, NULL);
	struct image_set *set = sweep->set;

	while (link) {
		struct store_batch *batch = store_begin(set->store);

		for (; link && !store_batch_is_full(batch);
		     link = table_next(&sweep->missing, link)) {
			const struct candidate *candidate =
				container_of(link, struct candidate, link);

			store_relocate(batch, &candidate->seen, candidate->found_at);
			WITH_LOCK(&set->lock);

			history_forget(set, candidate->seen.key);
		}
		if (store_commit(batch))
			return;
	}
}

void sweep_deleted_images(struct image_set *set)
{
	struct sweep sweep = { .set = set };
	WITH_LOCK(&set->sweeping);

	store_each_image(set->store, add_candidate, &sweep);
	for (struct candidate *candidate = sweep.all; candidate && !set->stopping;
	     candidate = candidate->next)
		if (!is_present(set, &candidate->seen))
			table_insert(&sweep.missing, &candidate->link, candidate->seen.key.inode);
	/* If storage fails during the walk, being missing proves nothing. */
	if (sweep.missing.count && tree_walk(set, note_file, &sweep))
		update_missing_records(&sweep);
	table_clear(&sweep.missing);
	while (sweep.all) {
		AUTO_FREE struct candidate *candidate = sweep.all;

		sweep.all = candidate->next;
		free(candidate->seen.path);
		free(candidate->found_at);
	}
	store_collect(set->store, &set->stopping);
}
