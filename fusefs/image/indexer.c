/*
 * Background indexing, for auto_index=yes.
 *
 * Changes behind the mount raise no event, so a thread walks the image directory periodically, and
 * indexes each file that is new or has changed. Reading an image is wasted if its digests are
 * invalidated soon after. So a file must have stayed the same between two walks, and must not be
 * locked by a writer elsewhere, as the disk of a guest on another host is. A file that is written
 * through this mount keeps its digests, and need not be at rest.
 *
 * What has been indexed is not remembered across workers. A pass over a file that has its digests
 * reads only the index.
 */
#include <fcntl.h>

#include "image/internal.h"

/* The pause between two walks is this many times as long as a walk takes, within the bounds. */
#define WALK_FACTOR 300
#define MIN_WALK_INTERVAL (2 * SECOND)
#define MAX_WALK_INTERVAL (300 * SECOND)

/* A file that keeps changing is left alone for this many times as long as its last pass took. */
#define REPEAT_FACTOR 4
/* A guest's writes are mostly learned as they happen, so its disk needs a pass only this often. */
#define WRITTEN_INTERVAL (600 * SECOND)

/* While guests use the storage, the indexer runs at this fraction of its rate. */
#define YIELD_FACTOR 8

/* What a step that only looks digests up counts for against the rate. */
#define MIN_STEP_BYTES (16 * KIB)

#define MIN_FILE_BYTES (64 * KIB)

struct known_file {
	struct table_link link;
	struct image_key key;
	struct file_version version; /* at the last walk */
	char *path;
	bool seen, at_rest, indexed;
	nanoseconds not_before;
};

struct indexer {
	struct image_set *set;
	struct table files; /* by inode */
	uint64_t guest_bytes;
};

static void note_file(const struct stat *status, const char *path, void *context)
{
	struct indexer *indexer = context;
	struct image_key key = key_of(indexer->set, status);
	struct table_link *link = table_find(&indexer->files, key.inode);
	struct file_version version = { status->st_size,
					status->st_mtim.tv_sec * SECOND + status->st_mtim.tv_nsec,
					status->st_ctim.tv_sec * SECOND + status->st_ctim.tv_nsec,
					0 };
	struct known_file *file;

	if (version.size < MIN_FILE_BYTES)
		return;
	while (link && !key_equal(container_of(link, struct known_file, link)->key, key))
		link = table_find_next(link);
	file = link ? container_of(link, struct known_file, link) : must_alloc(sizeof(*file));
	if (!link)
		table_insert(&indexer->files, &file->link, key.inode);
	if (file->seen)
		return;
	file->key = key;
	file->seen = true;
	file->at_rest = file_version_equal(&version, &file->version);
	file->indexed &= file->at_rest;
	file->version = version;
	free(file->path);
	file->path = must_format("%s", path);
}

static bool may_run_locked(const struct image_set *set)
{
	ASSERT_LOCKED(&set->lock);
	return set->indexing.on && !set->stopping && monotonic_now() >= set->indexing.resumes_at;
}

/* Returns false at once if indexing is to stop. */
static bool pause_until(struct image_set *set, nanoseconds time)
{
	WITH_LOCK(&set->lock);

	while (may_run_locked(set) && monotonic_now() < time)
		wait_until(&set->wake, &set->lock, time);
	return may_run_locked(set);
}

static bool pace(struct indexer *indexer, nanoseconds began, uint64_t bytes)
{
	uint64_t rate = indexer->set->indexing.rate, before = indexer->guest_bytes;
	nanoseconds time = monotonic_now() - began;

	if (rate)
		time = MAX(time, (nanoseconds)(MAX(bytes, MIN_STEP_BYTES) * SECOND / rate));
	indexer->guest_bytes =
		counter_value(COUNTER_READ_STORAGE) + counter_value(COUNTER_WRITE_BYTES);
	return pause_until(indexer->set,
			   began + time * (indexer->guest_bytes == before ? 1 : YIELD_FACTOR));
}

/* Returns whether the whole image has been indexed. */
static bool run_pass(struct indexer *indexer, struct image *image, const struct backing *backing)
{
	struct audit audit = { .kind = AUDIT_INDEX, .end = UINT64_MAX };
	int more = image_audit_begin(image, &audit) ?: 1;

	while (more > 0) {
		nanoseconds began = monotonic_now();

		audit.read_bytes = 0;
		more = image_audit_step(image, backing, &audit);
		counter_add(COUNTER_INDEX_AUTO_BYTES, audit.read_bytes);
		if (audit.unsteady || !pace(indexer, began, audit.read_bytes))
			return false;
	}
	return !more && !image_audit_finish(image, &audit) && !audit.unsteady;
}

static bool is_due(struct image_set *set, const struct known_file *file, bool *written_here)
{
	const struct image *image;
	WITH_LOCK(&set->lock);

	if (file->indexed || !may_run_locked(set) || rules_apply(&set->rules, file->path).bypass)
		return false;
	image = registry_find(set, file->key);
	*written_here = image && image->write_opens;
	if (*written_here)
		return monotonic_now() >=
		       file->not_before + (file->not_before ? WRITTEN_INTERVAL : 0);
	return file->at_rest && monotonic_now() >= file->not_before;
}

static void index_file(struct indexer *indexer, struct known_file *file, bool written_here)
{
	int fd = image_open_for_audit(indexer->set, file->path);
	nanoseconds began = monotonic_now();
	struct image *image;

	if (fd < 0)
		return;
	CLEANUP(backing_close) struct backing backing = backing_open(fd);

	if ((!written_here && backing_has_writer(fd)) || image_open(indexer->set, fd, &image))
		return;
	file->indexed = run_pass(indexer, image, &backing);
	file->not_before = monotonic_now() + (monotonic_now() - began) * REPEAT_FACTOR;
	image_close(image);
}

/* Indexes the files that are due, and forgets those that the last walk has not seen. */
static void visit_files(struct indexer *indexer)
{
	for (struct table_link *link = table_next(&indexer->files, NULL), *next; link;
	     link = next) {
		struct known_file *file = container_of(link, struct known_file, link);
		bool written_here;

		next = table_next(&indexer->files, link);
		if (!file->seen) {
			table_remove(&indexer->files, link);
			free(file->path);
			free(file);
			continue;
		}
		file->seen = false;
		if (is_due(indexer->set, file, &written_here))
			index_file(indexer, file, written_here);
	}
}

/* Waits until the next round may begin. Returns false if the set is being closed. */
static bool await_round(struct image_set *set, nanoseconds time)
{
	WITH_LOCK(&set->lock);

	set->indexing.busy = false;
	while (!set->stopping && (!may_run_locked(set) || monotonic_now() < time))
		wait_until(&set->wake, &set->lock,
			   set->indexing.on ? MAX(time, set->indexing.resumes_at) : NO_DEADLINE);
	set->indexing.busy = !set->stopping;
	return set->indexing.busy;
}

static void run_indexer(void *argument)
{
	struct indexer indexer = { .set = argument };

	for (nanoseconds next = 0; await_round(indexer.set, next);) {
		nanoseconds began = monotonic_now(), pause;

		tree_walk(indexer.set, note_file, &indexer);
		pause = (monotonic_now() - began) * WALK_FACTOR;
		next = monotonic_now() + MIN(MAX(pause, MIN_WALK_INTERVAL), MAX_WALK_INTERVAL);
		visit_files(&indexer);
	}
	/* No walk has seen any file since the last visit, so this frees them all. */
	visit_files(&indexer);
	table_clear(&indexer.files);
}

void image_set_auto_index(struct image_set *set, bool on, uint64_t rate)
{
	WITH_LOCK(&set->lock);

	set->indexing.on = on;
	set->indexing.rate = rate;
	if (on && !set->indexing.started)
		set->indexing.started =
			!thread_group_start(&set->background, "indexer", run_indexer, set);
	pthread_cond_broadcast(&set->wake);
}
