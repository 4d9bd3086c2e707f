/*
 * Immutable images: those of which the operator has promised that only their times change.
 *
 * The promise lets an image keep its digests when it is touched behind the mount. It is given for a
 * name, but holds for one file: another that replaces it may get the same inode number and size. So
 * the index records the file's identity, a hash of its file handle and birth time, and does so only
 * while the promise is in effect. Digests that were stored at any other time get no such benefit.
 *
 * A broken promise would give guests wrong bytes. So the mount refuses to write such a file, and
 * compares a sample of its blocks with storage whenever its times have moved. That finds an image
 * that was rewritten, but not a small edit.
 */
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/vfs.h>
#include <xxhash.h>

#include "common/base/buffer.h"
#include "image/internal.h"

#define SAMPLE_BLOCKS 64

/* The index may know few of an image's blocks, so each sample is sought in this many places. */
#define SAMPLE_TRIES 64
#define WINDOW_BLOCKS 256

static uint64_t file_identity(int fd)
{
	struct {
		struct file_handle handle;
		uint8_t bytes[MAX_HANDLE_SZ];
	} named = { .handle.handle_bytes = MAX_HANDLE_SZ };
	struct statfs filesystem;
	struct statx status;
	uint64_t birth = 0;
	int mount;

	if (!statx(fd, "", AT_EMPTY_PATH, STATX_BTIME, &status) && status.stx_mask & STATX_BTIME)
		birth = statx_time(status.stx_btime);
	/* A FUSE handle is just the server's node number, which its next run may use again. */
	if (fstatfs(fd, &filesystem) < 0 || filesystem.f_type == FUSE_SUPER_MAGIC ||
	    name_to_handle_at(fd, "", &named.handle, &mount, AT_EMPTY_PATH) < 0)
		named.handle.handle_bytes = 0;
	if (!birth && !named.handle.handle_bytes)
		return 0;
	return XXH3_64bits_withSeed(named.bytes, named.handle.handle_bytes, birth) | 1;
}

struct sample {
	struct image *image;
	block_no blocks;
	size_t count;
	struct backing_run runs[SAMPLE_BLOCKS];
	struct content expected[SAMPLE_BLOCKS];
	enum promise_verdict verdict;
};

/* Adds the first block from `first` on that has data, or else one of zeros. */
static bool pick_from(struct sample *sample, block_no first, uint8_t *buffer)
{
	struct block_range range = { first, MIN(first + WINDOW_BLOCKS, sample->blocks) };
	struct content contents[WINDOW_BLOCKS];
	size_t best = 0;

	map_lookup(sample->image->map, range, contents);
	for (size_t i = 1; i < range.end - range.first; i++)
		if (contents[i].kind > contents[best].kind)
			best = i;
	if (contents[best].kind == CONTENT_UNKNOWN)
		return false;
	sample->expected[sample->count] = contents[best];
	sample->runs[sample->count] =
		(struct backing_run){ buffer + sample->count * BLOCK_BYTES,
				      (first + best) * BLOCK_BYTES, BLOCK_BYTES, 0 };
	sample->count++;
	return true;
}

/* Takes the first and last blocks, where formats keep their headers, and random ones between. */
static void pick_blocks(struct sample *sample, uint8_t *buffer)
{
	uint64_t seed = random_seed(), blocks = MAX(sample->blocks, 1);

	pick_from(sample, 0, buffer);
	pick_from(sample, blocks - 1, buffer);
	for (uint64_t i = 0;
	     i < (uint64_t)SAMPLE_BLOCKS * SAMPLE_TRIES && sample->count < SAMPLE_BLOCKS; i++)
		pick_from(sample, key_hash(i, seed) % blocks, buffer);
}

static void check_sample(void *argument)
{
	CLEANUP(buffer_put) struct buffer buffer = buffer_get(SAMPLE_BLOCKS * BLOCK_BYTES);
	struct sample *sample = argument;
	int fd = backing_reopen(sample->image->fd, O_RDONLY);

	if (fd < 0)
		return;
	CLEANUP(backing_close) struct backing backing = backing_open(fd);

	if (!buffer.bytes || backing_has_writer(fd))
		return;
	pick_blocks(sample, buffer.bytes);
	if (!sample->count || backing_read(NULL, &backing, sample->runs, sample->count))
		return;
	sample->verdict = PROMISE_KEPT;
	for (size_t i = 0; i < sample->count; i++) {
		struct content found = content_of(sample->runs[i].buffer);

		if (!content_equal(&found, &sample->expected[i]))
			sample->verdict = PROMISE_BROKEN;
	}
}

enum promise_verdict immutable_check_sample_locked(struct image *image, uint64_t size)
{
	AUTO_FREE struct sample *sample = must_alloc(sizeof(*sample));

	ASSERT_VERSION_LOCKED(image);
	sample->image = image;
	sample->blocks = howmany(size, BLOCK_BYTES);
	sample->verdict = PROMISE_UNPROVEN;
	if (size && !map_is_empty(image->map))
		task_call(check_sample, sample);
	if (sample->verdict == PROMISE_KEPT)
		counter_add(COUNTER_INDEX_TOUCHES, 1);
	if (sample->verdict != PROMISE_BROKEN)
		return sample->verdict;
	counter_add(COUNTER_INDEX_BROKEN_PROMISES, 1);
	image->broken_identity = image->identity;
	WITH_LOCK(&image->set->lock);

	log_warning("%s is set to be immutable, but its bytes have changed, and its digests are "
		    "dropped; remove that setting, or find what writes the image",
		    image->path);
	return PROMISE_BROKEN;
}

struct probe {
	struct image *image;
	bool has_writer;
};

static void probe_file(void *argument)
{
	struct probe *probe = argument;

	probe->has_writer = backing_has_writer(probe->image->fd);
}

static void find_identity(void *argument)
{
	struct image *image = argument;
	uint64_t identity = file_identity(image->fd);

	if (identity)
		image->identity = key_hash(identity, store_promise_epoch(image->set->store)) | 1;
}

uint64_t immutable_identity_locked(struct image *image)
{
	ASSERT_VERSION_LOCKED(image);
	if (!image->wants_immutable || image->bypass)
		return 0;
	if (!image->identity_is_known)
		task_call(find_identity, image);
	image->identity_is_known = true;
	if (!image->identity)
		log_once(
			"immutable is ignored on storage that gives neither file handles nor birth "
			"times, since a file that is replaced there could go unnoticed");
	return image->identity;
}

void immutable_follow_locked(struct image *image, bool version_is_fresh)
{
	uint64_t identity = immutable_identity_locked(image);
	struct probe probe = { .image = image };

	if (!identity || image->write_opens || !image->size) {
		image->immutable = false;
	} else if (!image->immutable && version_is_fresh && !image->writers && !image->in_burst &&
		   monotonic_now() >= image->quiet_at) {
		task_call(probe_file, &probe);
		image->immutable = !probe.has_writer;
		/* A writer that takes no lock shows itself only by going on to write. */
		if (map_promise(image->map) != identity &&
		    llabs(clock_now(CLOCK_REALTIME) - image->file_version.mtime) < QUIET_TIME)
			image->forgives_at = image->file_version_seen_at + QUIET_TIME;
	}
	if (image->adopted)
		map_set_promise(image->map, has_promise(image) ? identity : 0);
}

int image_add_writer(struct image *image, bool inherited)
{
	WITH_TASK_LOCK(&image->file_version_lock);

	if (image->immutable && !inherited)
		return -EPERM;
	image->write_opens++;
	if (image->immutable)
		immutable_follow_locked(image, false);
	return 0;
}

void image_remove_writer(struct image *image)
{
	if (!--image->write_opens && image->wants_immutable)
		image_revalidate(image);
}

struct stored_paths {
	size_t count;
	struct stored_path {
		char *path;
		bool promised;
	} * list;
};

static void add_path(const struct stored_image *image, void *context)
{
	struct stored_paths *paths = context;

	if (paths->count % 256 == 0)
		paths->list =
			must_realloc(paths->list, (paths->count + 256) * sizeof(*paths->list));
	paths->list[paths->count++] =
		(struct stored_path){ must_format("%s", image->path), image->record.promise };
}

static bool is_wanted(struct image_set *set, const char *path)
{
	WITH_LOCK(&set->lock);

	return rules_apply(&set->rules, path).immutable;
}

void image_set_record_promises(struct image_set *set)
{
	struct stored_paths paths = { 0 };

	store_each_image(set->store, add_path, &paths);
	for (size_t i = 0; i < paths.count; i++) {
		AUTO_FREE char *path = paths.list[i].path;
		AUTO_CLOSE int fd = -1;
		struct image *image;

		if (!set->stopping && paths.list[i].promised != is_wanted(set, path))
			fd = open_beneath(set->root, path);
		if ((image = image_open_known(set, fd))) {
			image_commit(image, false);
			image_close(image);
		}
	}
	free(paths.list);
}
