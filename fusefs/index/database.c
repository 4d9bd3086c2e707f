/*
 * Opens or creates one LMDB index file. An existing file is only read here. A reader survives
 * damage (see faults.h), so a damaged index cannot crash the mount as it starts.
 */
#include <fcntl.h>

#include "index/store_internal.h"

#define FORMAT_VERSION 2

/* This only reserves address space. It is enough to index 30 TiB of images. */
#define MAP_BYTES (256 * GIB)
#define SMALLEST_MAP (256 * MIB)

#define LARGEST_PAGE 32768

/*
 * How far the file's length may differ from what its header says. The file can lack pages that a
 * transaction allocated and freed again, and can have extra pages from one that failed.
 */
#define SLACK_PAGES 4096

/* This must exceed the number of threads that serve requests. */
#define MAX_READERS 5376

struct opening {
	const char *path;
	struct database *database;
	MDB_txn *transaction;
};

bool is_damage(int error)
{
	/* LMDB's own codes are negative. */
	return error < 0 && error != MDB_NOTFOUND && error != MDB_MAP_FULL &&
	       error != MDB_READERS_FULL;
}

static int open_table(MDB_txn *transaction, const char *name, bool create, MDB_dbi *table)
{
	unsigned int flags = 0;
	int error = mdb_dbi_open(transaction, name, create ? MDB_CREATE : 0, table)
			    ?: mdb_dbi_flags(transaction, *table, &flags);

	return flags ? MDB_CORRUPTED : error;
}

static int check_format(MDB_txn *transaction, bool create)
{
	MDB_val key = { strlen("format"), "format" }, value;
	uint32_t version = FORMAT_VERSION;
	MDB_dbi meta;
	int error = open_table(transaction, "meta", create, &meta);

	if (!error && create)
		return mdb_put(transaction, meta, &key, AS_VALUE(version), 0);
	if (!error)
		error = mdb_get(transaction, meta, &key, &value);
	if (!error && (value.mv_size != sizeof(version) ||
		       memcmp(value.mv_data, &version, sizeof(version)) != 0))
		return MDB_VERSION_MISMATCH;
	return error;
}

static int open_tables(struct opening *opening, bool create)
{
	struct database *database = opening->database;
	int error =
		mdb_txn_begin(database->env, NULL, create ? 0 : MDB_RDONLY, &opening->transaction);
	MDB_txn *transaction = opening->transaction;

	if (!error)
		error = check_format(transaction, create);
	if (!error)
		error = open_table(transaction, "images", create, &database->images);
	if (!error)
		error = open_table(transaction, "seals", create, &database->manifests);
	if (!error)
		error = open_table(transaction, "chunks", create, &database->chunks);
	if (error)
		return error == MDB_NOTFOUND ? MDB_CORRUPTED : error;
	opening->transaction = NULL;
	return mdb_txn_commit(transaction);
}

/*
 * Allocates the lock file. LMDB writes it through a mapping, where a full disk would raise SIGBUS.
 */
static int reserve_lock_file(const char *index_path)
{
	AUTO_FREE char *path = must_format("%s-lock", index_path);
	AUTO_CLOSE int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);

	return fd < 0 ? errno : posix_fallocate(fd, 0, (off_t)(MAX_READERS + 64) * 64);
}

int database_check_length(const struct database *database)
{
	struct stat status;
	MDB_envinfo info;
	MDB_stat pages;
	size_t stored;
	int fd, error = mdb_env_info(database->env, &info) ?: mdb_env_stat(database->env, &pages) ?: mdb_env_get_fd(database->env, &fd);

	if (error)
		return error;
	if (fstat(fd, &status) < 0)
		return errno;
	if (pages.ms_psize != MIN(sysconf(_SC_PAGESIZE), LARGEST_PAGE))
		return MDB_CORRUPTED;
	stored = (size_t)status.st_size / pages.ms_psize;
	return MAX(stored, info.me_last_pgno) - MIN(stored, info.me_last_pgno) > SLACK_PAGES
		       ? MDB_CORRUPTED
		       : 0;
}

static int open_environment(void *argument)
{
	struct opening *opening = argument;
	MDB_env *env = opening->database->env;
	MDB_envinfo info;
	int error =
		mdb_env_open(env, opening->path, MDB_NOSUBDIR | MDB_NOTLS | MDB_NORDAHEAD, 0600);

	if (!error)
		error = database_check_length(opening->database) ?: mdb_env_info(env, &info);
	if (error)
		return error;
	if (!info.me_last_txnid && info.me_last_pgno > 1)
		return MDB_CORRUPTED;
	return mdb_reader_check(env, NULL) ?: open_tables(opening, !info.me_last_txnid);
}

static int open_with_map(const char *path, struct database *database, size_t map_bytes)
{
	struct opening opening = { path, database, NULL };
	int error = mdb_env_create(&database->env);

	if (error)
		return error;
	mdb_env_set_maxdbs(database->env, 4);
	mdb_env_set_maxreaders(database->env, MAX_READERS);
	mdb_env_set_mapsize(database->env, map_bytes);
	mdb_env_set_assert(database->env, faults_on_assertion);
	error = faults_catch(open_environment, &opening);
	if (error) {
		mdb_txn_abort(opening.transaction);
		mdb_env_close(database->env);
	}
	return error;
}

static void end_reader(void *transaction)
{
	mdb_txn_abort(transaction);
}

int database_open(const char *path, struct database **result)
{
	struct database *database;
	size_t map_bytes = MAP_BYTES;
	int error = reserve_lock_file(path);

	if (error)
		return error;
	database = must_alloc(sizeof(*database));
	while ((error = open_with_map(path, database, map_bytes)) == ENOMEM &&
	       map_bytes > SMALLEST_MAP)
		map_bytes /= 2;
	if (error) {
		free(database);
		/* A damaged header can ask for a map of any size. */
		return error == ENOMEM || error == EINVAL ? MDB_INVALID : error;
	}
	pthread_key_create(&database->reader, end_reader);
	*result = database;
	return 0;
}

void database_close(struct database *database)
{
	mdb_txn_abort(pthread_getspecific(database->reader));
	pthread_key_delete(database->reader);
	mdb_env_close(database->env);
	free(database);
}
