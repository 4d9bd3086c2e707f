/* Opens and closes the store. An index file that cannot be used is set aside and replaced. */
#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>

#include "common/base/log.h"
#include "index/store_internal.h"

#define ASIDE_NAME INDEX_NAME ".aside"

/* After this many replacements the storage itself is suspect, and the index is bypassed. */
#define MAX_RENEWALS 3

/*
 * Syncs the directory, and then opens the index. An image that has no record in a new index is
 * changed without write-intent marks, so a power cut must not bring back an earlier file. That
 * includes one that was deleted by hand.
 */
static int open_durably(struct store *store)
{
	struct database *database = NULL;
	int error = fsync(store->directory) < 0 && errno != EINVAL
			    ? errno
			    : database_open(store->path, &database);

	store->current = database;
	return error;
}

static int set_aside(struct store *store, const char *name)
{
	/* A full directory may have no room for another name. */
	if (renameat(store->directory, name, store->directory, ASIDE_NAME) < 0 &&
	    unlinkat(store->directory, name, 0) < 0 && errno != ENOENT)
		return errno;
	/* The old file may still be open, and two cannot share a lock file. */
	return unlinkat(store->directory, INDEX_NAME "-lock", 0) < 0 && errno != ENOENT ? errno : 0;
}

static void bypass(struct store *store, const char *cause)
{
	store->current = NULL;
	store->trouble = "cannot be used";
	log_warning("%s: %s; running without a stored index until the next mount", store->path,
		    cause);
}

static void start_anew(struct store *store, const char *name, bool other_format)
{
	int error = set_aside(store, name) ?: open_durably(store);

	if (error) {
		AUTO_FREE char *cause =
			must_format("unusable, and cannot be replaced: %s", mdb_strerror(error));

		bypass(store, cause);
		return;
	}
	store->trouble = other_format ? "had another format and has been started anew"
				      : "was damaged and has been started anew";
	log_warning("%s %s; it is now %s, and a new index is started", store->path,
		    other_format ? "has another format" : "is damaged", ASIDE_NAME);
}

struct store *store_open_none(const char *state_dir)
{
	struct store *store = must_alloc(sizeof(*store));

	store->written_at = clock_now(CLOCK_REALTIME);
	pthread_mutex_init(&store->renewing, NULL);
	pthread_mutex_init(&store->doubting, NULL);
	store->directory = checked(open(state_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
	return store;
}

nanoseconds store_last_written(struct store *store)
{
	return store->written_at;
}

struct store *store_open(const char *state_dir)
{
	struct store *store = store_open_none(state_dir);
	int error;

	faults_install();
	store->path = must_format("%s/" INDEX_NAME, state_dir);
	store->has_garbage = true;
	if (store->directory < 0)
		bypass(store, strerror(-store->directory));
	else if (!faccessat(store->directory, CRASHED_NAME, F_OK, 0))
		start_anew(store, CRASHED_NAME, false);
	else if (is_damage(error = open_durably(store)))
		start_anew(store, INDEX_NAME, error == MDB_VERSION_MISMATCH);
	else if (error)
		bypass(store, mdb_strerror(error));
	return store;
}

/*
 * Open maps carry on with the new file. What they had stored reads as unknown, and their next
 * commit writes their record again.
 */
struct database *store_renew(struct store *store)
{
	WITH_LOCK(&store->renewing);
	struct database *database = store->current;

	if (!database || !database->damaged)
		return database;
	database->older = store->retired;
	store->retired = database;
	if (store->renewals++ < MAX_RENEWALS) {
		start_anew(store, INDEX_NAME, false);
	} else {
		set_aside(store, INDEX_NAME);
		bypass(store, "damaged again and again");
	}
	return store->current;
}

void store_close(struct store *store)
{
	struct database *database = store_renew(store);

	if (database)
		database_close(database);
	while ((database = store->retired)) {
		store->retired = database->older;
		database_close(database);
	}
	close_pointee(&store->directory);
	free(store->doubts);
	free(store->path);
	free(store);
}

static uint64_t resident_bytes(int fd, uint64_t size)
{
	size_t page = sysconf(_SC_PAGESIZE);
	unsigned char pages[4096];
	uint64_t resident = 0;

	for (uint64_t offset = 0; offset < size; offset += sizeof(pages) * page) {
		size_t length = MIN(size - offset, sizeof(pages) * page);
		void *window = mmap(NULL, length, PROT_NONE, MAP_SHARED, fd, (off_t)offset);

		if (window == MAP_FAILED)
			break;
		if (!mincore(window, length, pages))
			for (size_t i = 0; i < howmany(length, page); i++)
				resident += (pages[i] & 1) * page;
		munmap(window, length);
	}
	return resident;
}

struct store_usage store_usage(struct store *store)
{
	struct store_usage usage = { .trouble = store->trouble };
	const struct database *database = store->current;
	const char *write_trouble = store->write_trouble;
	struct stat status;
	int fd;

	if (!database || mdb_env_get_fd(database->env, &fd) || fstat(fd, &status))
		return usage;
	usage.usable = true;
	usage.trouble = database->damaged ? "is damaged" : write_trouble ?: usage.trouble;
	usage.file_bytes = status.st_size;
	if (!database_check_length(database))
		usage.resident_bytes = resident_bytes(fd, status.st_size);
	return usage;
}
