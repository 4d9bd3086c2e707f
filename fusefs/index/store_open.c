#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include "common/log.h"
#include "index/lmdb_store.h"

#define FORMAT_VERSION 1

/* Only address space: it indexes 30 TiB of images. */
#define MAP_BYTES (256 * GIB)
#define SMALLEST_MAP (256 * MIB)

/* Above the number of request threads. */
#define MOST_READERS 5376

static int check_format(MDB_txn *transaction)
{
	MDB_val key = { strlen("format"), "format" }, value;
	uint32_t version = FORMAT_VERSION;
	MDB_dbi meta;
	int error = mdb_dbi_open(transaction, "meta", MDB_CREATE, &meta);

	if (!error)
		error = mdb_get(transaction, meta, &key, &value);
	if (error == MDB_NOTFOUND)
		return mdb_put(transaction, meta, &key, AS_VALUE(version), 0);
	if (!error && (value.mv_size != sizeof(version) ||
		       memcmp(value.mv_data, &version, sizeof(version)) != 0))
		return MDB_VERSION_MISMATCH;
	return error;
}

static int open_tables(struct store *store)
{
	MDB_txn *transaction;
	int error = mdb_txn_begin(store->env, NULL, 0, &transaction);

	if (error)
		return error;
	error = check_format(transaction);
	if (!error)
		error = mdb_dbi_open(transaction, "images", MDB_CREATE, &store->images);
	if (!error)
		error = mdb_dbi_open(transaction, "chunks", MDB_CREATE, &store->chunks);
	if (!error)
		return mdb_txn_commit(transaction);
	mdb_txn_abort(transaction);
	return error;
}

/* LMDB writes its lock file through a mapping, where a full disk would be SIGBUS. */
static int reserve_lock_file(const struct store *store)
{
	AUTO_FREE char *path = must_format("%s-lock", store->path);
	AUTO_CLOSE int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);

	return fd < 0 ? errno : posix_fallocate(fd, 0, (off_t)(MOST_READERS + 64) * 64);
}

/* Pages past the end of a file that was cut short would be SIGBUS; as zeros they are an error. */
static int restore_length(MDB_env *env)
{
	MDB_envinfo info;
	MDB_stat pages;
	struct stat status;
	off_t length;
	int fd, error = mdb_env_info(env, &info) ?: mdb_env_stat(env, &pages) ?: mdb_env_get_fd(env, &fd);

	if (error)
		return error;
	length = (off_t)((info.me_last_pgno + 1) * pages.ms_psize);
	return fstat(fd, &status) < 0 || (status.st_size < length && ftruncate(fd, length) < 0)
		       ? errno
		       : 0;
}

static int open_environment(struct store *store, size_t map_bytes)
{
	int error = reserve_lock_file(store);

	if (error || (error = mdb_env_create(&store->env)))
		return error;
	mdb_env_set_maxdbs(store->env, 4);
	mdb_env_set_maxreaders(store->env, MOST_READERS);
	mdb_env_set_mapsize(store->env, map_bytes);
	error = mdb_env_open(store->env, store->path, MDB_NOSUBDIR | MDB_NOTLS | MDB_NORDAHEAD,
			     0600);
	if (!error)
		error = restore_length(store->env) ?: mdb_reader_check(store->env, NULL);
	if (!error)
		error = open_tables(store);
	if (error) {
		mdb_env_close(store->env);
		store->env = NULL;
	}
	if (error == ENOMEM && map_bytes > SMALLEST_MAP)
		return open_environment(store, map_bytes / 2);
	return error;
}

static void end_reader(void *transaction)
{
	mdb_txn_abort(transaction);
}

struct store *store_open(const char *state_dir)
{
	struct store *store = must_alloc(sizeof(*store));
	AUTO_FREE char *aside = must_format("%s/index.mdb.aside", state_dir);
	int error;

	store->path = must_format("%s/index.mdb", state_dir);
	store->has_garbage = true;
	pthread_mutex_init(&store->doubting, NULL);
	pthread_key_create(&store->reader, end_reader);
	error = open_environment(store, MAP_BYTES);
	/* LMDB's own codes are negative, and all say that the file is at fault. */
	if (error < 0 && !rename(store->path, aside)) {
		log_warning("%s %s; it is now %s, and a new index is started", store->path,
			    error == MDB_VERSION_MISMATCH ? "has another format" : "is damaged",
			    aside);
		error = open_environment(store, MAP_BYTES);
	}
	if (error)
		log_warning("%s: %s; running without a stored index until the next mount",
			    store->path, mdb_strerror(error));
	return store;
}

void store_close(struct store *store)
{
	mdb_txn_abort(pthread_getspecific(store->reader));
	pthread_key_delete(store->reader);
	mdb_env_close(store->env);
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
	struct stat status;
	int fd;

	if (!store->env || mdb_env_get_fd(store->env, &fd) || fstat(fd, &status))
		return (struct store_usage){ .usable = false };
	return (struct store_usage){ true, status.st_size, resident_bytes(fd, status.st_size) };
}
