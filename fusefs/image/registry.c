/*
 * The image set, and the opening and closing of images.
 *
 * The set has one struct image for each backing inode. An image stays in the table while it has
 * opens, background jobs or uncommitted work, so its last close need not wait for the commit.
 * registry_end_job() frees it once all three are gone.
 */
#include <fcntl.h>

#include "image/internal.h"

/* With more closed images than this waiting for a commit, whoever closes one commits it. */
#define MAX_IDLE_IMAGES 256

int image_set_open(int root, struct store *store, struct cache *cache, struct tier *tier,
		   struct peers *peers, struct image_set **result)
{
	struct image_set *set;
	struct stat status;
	int error;

	if (fstat(root, &status) < 0)
		return -errno;
	set = must_alloc(sizeof(*set));
	set->root = root;
	set->root_device = status.st_dev;
	set->store = store;
	set->cache = cache;
	set->tier = tier;
	set->peers = peers;
	set->next_number = 1; /* 0 is the image number of rescued blocks */
	set->remote_digests.seed = random_seed();
	set->remote_digests.proof_seed = random_seed();
	pthread_mutex_init(&set->remote_digests.lock, NULL);
	TAILQ_INIT(&set->remote_digests.by_age);
	pthread_mutex_init(&set->sweeping, NULL);
	pthread_mutex_init(&set->lock, NULL);
	pthread_cond_init(&set->wake, NULL);
	TAILQ_INIT(&set->past_by_age);
	history_inherit(set);
	error = committer_start(set);
	if (error)
		free(set);
	else if ((error = peers_start(peers, remote_digests_serve, remote_digests_forget, set)))
		image_set_close(set);
	else
		*result = set;
	return error;
}

int registry_each(struct image_set *set, int (*run)(struct image *image))
{
	AUTO_FREE struct image **images = NULL;
	size_t count = 0;
	int error = 0;

	pthread_mutex_lock(&set->lock);
	images = must_alloc(set->images.count * sizeof(struct image *));
	for (struct table_link *link = NULL; (link = table_next(&set->images, link)); count++) {
		images[count] = container_of(link, struct image, link);
		images[count]->jobs++;
	}
	pthread_mutex_unlock(&set->lock);
	for (size_t i = 0; i < count; i++) {
		error = run(images[i]) ?: error;
		registry_end_job(images[i]);
	}
	return error;
}

static int commit_and_clear_intents(struct image *image)
{
	return image_commit(image, true);
}

int image_set_sync(struct image_set *set)
{
	int error = registry_each(set, commit_and_clear_intents);

	sweep_deleted_images(set);
	return error;
}

static int request_commit(struct image *image)
{
	image->wants_intents_cleared = true;
	return 0;
}

static bool has_background_work(struct image_set *set)
{
	WITH_LOCK(&set->lock);

	for (struct table_link *link = NULL; (link = table_next(&set->images, link));)
		if (container_of(link, struct image, link)->wants_intents_cleared)
			return true;
	return set->commits || set->cleaning || set->indexing.busy;
}

bool image_set_commit_within(struct image_set *set, nanoseconds timeout)
{
	nanoseconds deadline = monotonic_now() + timeout;

	pthread_mutex_lock(&set->lock);
	set->indexing.resumes_at = deadline + 2 * timeout;
	pthread_cond_broadcast(&set->wake);
	pthread_mutex_unlock(&set->lock);
	registry_each(set, request_commit);
	committer_poke(set);
	while (has_background_work(set)) {
		if (monotonic_now() > deadline)
			return false;
		sleep_for(MILLISECOND);
	}
	return true;
}

void image_set_close(struct image_set *set)
{
	peers_stop(set->peers);
	image_set_forget_remote_digests(set);
	committer_stop(set);
	while (set->images.count)
		registry_each(set, commit_and_clear_intents);
	table_clear(&set->images);
	history_clear(set);
	free(set);
}

struct image *registry_find(struct image_set *set, struct image_key key)
{
	ASSERT_LOCKED(&set->lock);
	for (struct table_link *link = table_find(&set->images, key.inode); link;
	     link = table_find_next(link))
		if (key_equal(container_of(link, struct image, link)->key, key))
			return container_of(link, struct image, link);
	return NULL;
}

/* Takes ownership of `fd`. */
static struct image *create_image_locked(struct image_set *set, struct image_key key, int fd)
{
	struct image *image = must_alloc(sizeof(*image));

	ASSERT_LOCKED(&set->lock);
	image->set = set;
	image->key = key;
	image->fd = fd;
	image->map = map_open(set->store, key);
	image->path = must_format("%s", "");
	pthread_mutex_init(&image->committing, NULL);
	pthread_mutex_init(&image->flushing, NULL);
	io_queue_init(&image->io, key.filesystem);
	history_restore(image);
	table_insert(&set->images, &image->link, key.inode);
	if (set->images.count == 1)
		pthread_cond_broadcast(&set->wake);
	return image;
}

/*
 * Without permission to open the file, O_PATH still lets us read its version, though its digests
 * can never be committed.
 */
static int open_own_descriptor(int fd)
{
	static const int modes[] = { O_RDONLY, O_WRONLY, O_PATH };
	int own = -EACCES;

	for (size_t i = 0; i < ARRAY_SIZE(modes) && own == -EACCES; i++)
		own = backing_reopen(fd, modes[i]);
	return own;
}

static char *path_of_fd(int fd)
{
	char *text = must_alloc(PATH_MAX);

	if (readlink(fd_path(fd).text, text, PATH_MAX - 1) < 0)
		text[0] = '\0';
	return text;
}

static bool is_deleted(const char *path)
{
	const char *suffix = strrchr(path, ' ');

	return suffix && !strcmp(suffix, " (deleted)");
}

/*
 * Our own descriptor shows the name that it was opened by. If that is gone but the file has
 * another, as when an O_TMPFILE has been linked, only `other_fd` can tell which. Returns NULL if it
 * does not.
 */
static char *current_path(const struct image *image, int other_fd)
{
	char *path = path_of_fd(image->fd);
	struct stat status;

	if (!is_deleted(path) || fstat(image->fd, &status) < 0 || !status.st_nlink)
		return path;
	free(path);
	return other_fd < 0 ? NULL : path_of_fd(other_fd);
}

void image_refresh_path(struct image *image, int other_fd)
{
	AUTO_FREE char *root = path_of_fd(image->set->root), *file = current_path(image, other_fd);
	const char *path;
	bool named;

	if (!file)
		return;
	path = path_below(file, root) ?: file;
	pthread_mutex_lock(&image->set->lock);
	/* A file that is deleted while it is open keeps the policy that its name gave it. */
	named = !*image->path || !is_deleted(path);
	free(image->path);
	image->path = must_format("%s", path);
	map_set_path(image->map, path);
	if (named)
		image_choose_policy(image);
	pthread_mutex_unlock(&image->set->lock);
	image_enforce_policy(image);
}

int image_open(struct image_set *set, int fd, struct image **result)
{
	AUTO_CLOSE int own = open_own_descriptor(fd);
	AUTO_CLOSE int attributes_fd = -1;
	struct backing_traits traits = backing_traits(fd);
	struct image *image;
	struct stat status;
	int error;

	if (own < 0)
		return own;
	if (fstat(own, &status) < 0)
		return -errno;
	if (!traits.is_local &&
	    (error = backing_open_for_attributes(own, status.st_dev, &attributes_fd)))
		return error;
	pthread_mutex_lock(&set->lock);
	image = registry_find(set, key_of(set, &status));
	if (!image) {
		image = create_image_locked(set, key_of(set, &status), take_fd(&own));
		image->attributes_fd = take_fd(&attributes_fd);
		image->local_clock = traits.is_local;
		image->reserves_blocks = traits.reserves_blocks;
	} else if (!image->opens) {
		set->idle_images--;
	}
	image->opens++;
	pthread_mutex_unlock(&set->lock);
	image_refresh_path(image, fd);
	error = image_revalidate(image);
	if (error) {
		image_close(image);
		return error;
	}
	/* If the file changed a moment ago, wait out the clock tick, so that reads can learn. */
	coherence_await(image, 30 * MILLISECOND);
	image->in_use = true;
	*result = image;
	return 0;
}

struct backing_traits image_traits(const struct image *image)
{
	return (struct backing_traits){ image->local_clock, image->reserves_blocks };
}

void image_await_learning(struct image *image)
{
	CLEANUP(range_release) struct range_hold hold = { 0 };

	range_acquire(&image->ranges, &hold, (struct block_range){ 0, BLOCK_LIMIT }, RANGE_BARRIER);
}

void registry_end_job(struct image *image)
{
	struct image_set *set = image->set;

	pthread_mutex_lock(&set->lock);
	ASSERT(image->jobs);
	if (--image->jobs || image->opens || map_work(image->map) != WORK_NONE) {
		if (!image->opens)
			pthread_cond_broadcast(&set->wake);
		pthread_mutex_unlock(&set->lock);
		return;
	}
	table_remove(&set->images, &image->link);
	set->idle_images--;
	history_save(image);
	if (store_has_garbage(set->store))
		pthread_cond_broadcast(&set->wake);
	pthread_mutex_unlock(&set->lock);
	io_queue_destroy(&image->io);
	range_lock_destroy(&image->ranges);
	map_close(image->map);
	close(image->fd);
	close_pointee(&image->attributes_fd);
	free(image->path);
	free(image);
}

void image_close(struct image *image)
{
	struct image_set *set = image->set;
	struct stat status;
	bool last, crowded;

	pthread_mutex_lock(&set->lock);
	ASSERT(image->opens);
	image->jobs++;
	last = !--image->opens;
	set->idle_images += last;
	if (last)
		image->in_use = false;
	crowded = set->idle_images > MAX_IDLE_IMAGES;
	pthread_mutex_unlock(&set->lock);
	if (last) {
		/* Our descriptor keeps a deleted file's space in use, so commit and free it now. */
		bool deleted = !fstat(image->fd, &status) && !status.st_nlink;

		if (deleted) {
			image->deleted = true;
			map_invalidate(image->map);
		}
		if (deleted || crowded)
			image_commit(image, true);
	}
	registry_end_job(image);
}

struct image *image_open_known(struct image_set *set, int fd)
{
	struct image *image = NULL;
	struct record record;
	struct stat status;
	bool known;

	if (fd < 0 || fstat(fd, &status) < 0 || !S_ISREG(status.st_mode))
		return NULL;
	pthread_mutex_lock(&set->lock);
	known = registry_find(set, key_of(set, &status)) || history_has(set, key_of(set, &status));
	pthread_mutex_unlock(&set->lock);
	if (known || !store_get_record(set->store, key_of(set, &status), &record))
		image_open(set, fd, &image);
	return image;
}

struct change *metadata_begin(struct image_set *set, int fd)
{
	/* If this fails, the change looks like another writer's, which costs only the digests. */
	struct image *image = image_open_known(set, fd);
	struct change *change = image ? must_alloc(sizeof(*change)) : NULL;

	if (!change || !change_begin(change, image, NULL, (struct block_range){ 0, 0 }))
		return change;
	image_close(image);
	free(change);
	return NULL;
}

void metadata_end(struct change *change)
{
	if (!change)
		return;
	change_end(change, 0, 0);
	image_refresh_path(change->image, -1);
	image_hand_over(change->image);
	image_close(change->image);
	free(change);
}
