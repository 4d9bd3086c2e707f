/*
 * Damages an index, whose file also holds earlier versions of its values, and checks that it never
 * returns a wrong digest. Each worker is a child process, since the damage may crash one that
 * writes. The environment variables ROUNDS and SEED vary the run.
 */
#include <fcntl.h>
#include <lmdb.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "index/map.h"
#include "tests/unit/unit.h"

/* This many need a branch page in LMDB. The first few chunks are full, and so take a page each. */
#define CHUNKS 300
#define FULL_CHUNKS 12
#define VERSIONS 5
#define PAGE 4096

/* The sanitizers would report LMDB's own overruns of a damaged page that it has copied. */
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define WRITES_TO_DAMAGE false
#else
#define WRITES_TO_DAMAGE true
#endif

enum outcome {
	INTACT = 10,
	RENEWED,
	WRONG_DIGEST,
	UNUSABLE
};

struct file {
	char *bytes;
	size_t size;
};

static const struct image_key key = { 0, 12 };
static struct file versions[VERSIONS];
static char index_path[PATH_MAX], log_path[PATH_MAX];

/* The version of the image's contents. It is in shared memory, so that it outlives the workers. */
static uint64_t *version;

static struct file_version file_version_now(void)
{
	return (struct file_version){ (uint64_t)CHUNKS * CHUNK_BLOCKS * BLOCK_BYTES, 1,
				      (nanoseconds)*version + 1, 1 };
}

static struct block_range range_of(chunk_no chunk)
{
	return (struct block_range){ chunk * CHUNK_BLOCKS,
				     chunk * CHUNK_BLOCKS +
					     (chunk < FULL_CHUNKS ? CHUNK_BLOCKS : 1) };
}

static struct content content_at(block_no block)
{
	struct content content = { .kind = CONTENT_DATA };

	memcpy(&content.digest, (uint64_t[]){ block, *version }, 2 * sizeof(uint64_t));
	return content;
}

static struct map *adopt(struct store *store)
{
	struct map *map = map_open(store, key);
	struct file_version file_version = file_version_now();

	map_adopt(map, &file_version, 0);
	return map;
}

static int rewrite(struct map *map)
{
	struct map_change change = { .range = { 0, (block_no)CHUNKS * CHUNK_BLOCKS } };
	nanoseconds not_before;
	struct file_version file_version;

	if (!map_begin_change(map, &change) && map_protect_change(map, &change, &not_before))
		_exit(UNUSABLE);
	++*version;
	map_end_change(map, &change);
	for (chunk_no chunk = 0; chunk < CHUNKS; chunk++) {
		for (block_no block = range_of(chunk).first; block < range_of(chunk).end; block++) {
			struct content content = content_at(block);

			map_learn(map, map_current(map), (struct block_range){ block, block + 1 },
				  &content);
		}
	}
	file_version = file_version_now();
	map_freeze(map, &file_version, true);
	return map_commit(map);
}

/* Exits at a wrong digest. Returns whether every block's digest is known. */
static bool check_digests(struct map *map)
{
	struct content found[CHUNK_BLOCKS];
	bool all = true;

	for (chunk_no chunk = 0; chunk < CHUNKS; chunk++) {
		struct block_range range = range_of(chunk);

		map_lookup(map, range, found);
		for (block_no block = range.first; block < range.end; block++) {
			struct content expected = content_at(block);

			if (found[block - range.first].kind == CONTENT_UNKNOWN)
				all = false;
			else if (!content_equal(&found[block - range.first], &expected))
				_exit(WRONG_DIGEST);
		}
	}
	return all;
}

static struct file load(const char *path)
{
	AUTO_CLOSE int fd = open(path, O_RDONLY);
	struct file file = { .size = lseek(fd, 0, SEEK_END) };

	assert_true(fd >= 0);
	file.bytes = must_alloc(file.size + 1);
	assert_int_equal(pread(fd, file.bytes, file.size, 0), file.size);
	return file;
}

static void overwrite(const void *bytes, size_t size, size_t offset)
{
	AUTO_CLOSE int fd = open(index_path, O_WRONLY | O_CREAT, 0600);

	if (pwrite(fd, bytes, size, (off_t)offset) != (ssize_t)size)
		abort();
}

static void damage(unsigned int seed)
{
	const struct file *last = &versions[VERSIONS - 1];
	long kind = seed % 6;

	srand48(seed);
	for (long count = 1L << lrand48() % 5; count; count--) {
		const struct file *earlier = &versions[lrand48() % VERSIONS];
		size_t page = lrand48() % (last->size / PAGE) * PAGE;
		size_t at = page + lrand48() % (kind ? PAGE : 160);
		char noise[PAGE] = { 0 };

		if (kind <= 1) { /* a bit, in a page's header or anywhere */
			overwrite(&(char){ (char)(last->bytes[at] ^ 1 << lrand48() % 8) }, 1, at);
		} else if (kind == 2) { /* noise or zeros, to the page's end */
			for (size_t i = 0; i < PAGE && seed / 6 % 2; i++)
				noise[i] = (char)lrand48();
			at = lrand48() % 2 ? page : page + 16;
			overwrite(noise, page + PAGE - at, at);
		} else if (kind == 3) { /* a write that was lost */
			if (page < earlier->size)
				overwrite(earlier->bytes + page, PAGE, page);
		} else if (kind == 4) { /* a write that went to the wrong page */
			overwrite(earlier->bytes + lrand48() % (earlier->size / PAGE) * PAGE, PAGE,
				  page);
		} else if (count == 1 && truncate(index_path, (off_t)at)) {
			abort();
		}
	}
}

struct plan {
	bool writes;
	unsigned int late_damage; /* the seed of damage to the open index, or 0 */
	bool crashes, spins;
};

static enum outcome work(const char *directory, struct plan plan)
{
	static const atomic_bool never;
	struct store *store = store_open(directory);
	struct map *map = adopt(store);
	struct store_usage usage;

	if (plan.late_damage)
		damage(plan.late_damage);
	if (plan.crashes && store_begin(store))
		abort();
	if (plan.spins && store_begin(store))
		for (;;)
			;
	check_digests(map);
	/* Each of these may be the first to meet the damage, and lose what it was to store. */
	if (plan.writes) {
		rewrite(map);
		check_digests(map);
		store_collect(store, &never);
		rewrite(map);
	}
	map_close(map);
	map = adopt(store);
	check_digests(map);
	map_close(map);
	usage = store_usage(store);
	store_close(store);
	return !usage.usable ? UNUSABLE : usage.trouble ? RENEWED : INTACT;
}

/* Returns an outcome, or the negative number of a signal. */
static int run_worker(const char *directory, struct plan plan)
{
	pid_t child = fork();
	int status;

	if (!child) {
		static const int cmockas[] = { SIGSEGV, SIGBUS, SIGFPE, SIGABRT };

		for (size_t i = 0; i < ARRAY_SIZE(cmockas); i++)
			signal(cmockas[i], SIG_DFL);
		dup2(open(log_path, O_WRONLY | O_CREAT | O_APPEND, 0600), STDERR_FILENO);
		alarm(20);
		_exit(work(directory, plan));
	}
	assert_int_equal(waitpid(child, &status, 0), child);
	return WIFEXITED(status) ? WEXITSTATUS(status) : -WTERMSIG(status);
}

static int take_messages(void)
{
	struct file log = load(log_path);
	int count = 0;

	for (const char *at = log.bytes; (at = strstr(at, "test_damage: ")); at++)
		count++;
	free(log.bytes);
	unlink(log_path);
	return count;
}

static void restore(void)
{
	unlink(index_path);
	overwrite(versions[VERSIONS - 1].bytes, versions[VERSIONS - 1].size, 0);
	*version = VERSIONS;
}

static int make_index(void **state)
{
	struct store *store;
	struct map *map;

	/* A sync for each commit would take most of the time. */
	setenv("TMPDIR", "/dev/shm", !access("/dev/shm", W_OK));
	if (make_scratch(state))
		return -1;
	snprintf(index_path, sizeof(index_path), "%s/index.mdb", (char *)*state);
	snprintf(log_path, sizeof(log_path), "%s/log", (char *)*state);
	version = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	store = store_open(*state);
	map = adopt(store);
	for (int i = 0; i < VERSIONS; i++) {
		assert_int_equal(rewrite(map), 0);
		versions[i] = load(index_path);
	}
	assert_true(check_digests(map));
	map_close(map);
	store_close(store);
	return 0;
}

static bool is_acceptable(int outcome, bool may_crash)
{
	return outcome == INTACT || outcome == RENEWED ||
	       (may_crash && (outcome == -SIGSEGV || outcome == -SIGBUS || outcome == -SIGABRT));
}

static void damage_costs_at_most_the_index_and_one_worker(void **state)
{
	unsigned int rounds = strtoul(getenv("ROUNDS")
					      ?: WRITES_TO_DAMAGE ? "200"
								  : "12",
				      NULL, 10);
	unsigned int first = strtoul(getenv("SEED") ?: "1", NULL, 10), deaths = 0, renewals = 0;

	for (unsigned int seed = first; seed < first + rounds; seed++) {
		struct plan plan = { .writes = WRITES_TO_DAMAGE && seed % 5,
				     .late_damage = seed % 7 < 2 ? seed : 0 };
		int outcome, next, messages;

		restore();
		if (!plan.late_damage)
			damage(seed);
		outcome = run_worker(*state, plan);
		next = run_worker(*state, (struct plan){ .writes = plan.writes });
		messages = take_messages();
		if (!is_acceptable(outcome, plan.writes) ||
		    !is_acceptable(next, plan.writes && outcome == INTACT) || messages > 1)
			fail_msg("seed %u: outcomes %d and %d, %d messages", seed, outcome, next,
				 messages);
		/* Damage that the first worker did not notice may have crashed the second. */
		if (next < INTACT)
			assert_int_equal(run_worker(*state, (struct plan){ .writes = true }),
					 RENEWED);
		unlink(log_path);
		deaths += outcome < INTACT || next < INTACT;
		renewals += messages;
	}
	print_message("%u rounds: %u indexes set aside, %u workers died\n", rounds, renewals,
		      deaths);
	assert_true(renewals > rounds / 4);
}

/* An earlier version of a page has valid checksums, so those alone cannot detect it. */
static void an_earlier_version_of_a_page_is_rejected(void **state)
{
	const struct file *earlier = &versions[VERSIONS - 2], *last = &versions[VERSIONS - 1];
	/* A worker takes long to start under the sanitizers, and one case is enough for them. */
	unsigned int renewals = 0, max = WRITES_TO_DAMAGE ? UINT_MAX : 1;

	for (size_t page = 0; page < last->size && renewals < max; page += PAGE) {
		for (size_t from = 0; from < earlier->size; from += PAGE) {
			/* Only use a page of the same kind and layout, whatever its number. */
			if (memcmp(earlier->bytes + from + 8, last->bytes + page + 8, 8) != 0 ||
			    memcmp(earlier->bytes + from + 56, last->bytes + page + 56, 8) != 0)
				continue;
			restore();
			overwrite(earlier->bytes + from + 8, PAGE - 8, page + 8);
			switch (run_worker(*state, (struct plan){ 0 })) {
			case RENEWED:
				renewals++;
				break;
			case INTACT:
				break;
			default:
				fail_msg("page %zu in place of %zu", from / PAGE, page / PAGE);
			}
		}
	}
	assert_true(renewals >= MIN(max, FULL_CHUNKS));
}

/* Reads the first entry of a table into `saved`, or writes it from there. */
static void exchange_first(const char *name, struct file *saved)
{
	MDB_val first = { 0 }, value = { 0, "" };
	MDB_txn *transaction = NULL;
	MDB_cursor *cursor;
	MDB_dbi table = 0;
	MDB_env *env = NULL;

	assert_false(mdb_env_create(&env) || mdb_env_set_maxdbs(env, 4) ||
		     mdb_env_open(env, index_path, MDB_NOSUBDIR, 0600) ||
		     mdb_txn_begin(env, NULL, 0, &transaction) ||
		     mdb_dbi_open(transaction, name, 0, &table) ||
		     mdb_cursor_open(transaction, table, &cursor) ||
		     mdb_cursor_get(cursor, &first, &value, MDB_FIRST));
	if (saved->bytes)
		assert_false(mdb_put(transaction, table, &first,
				     &(MDB_val){ saved->size, saved->bytes }, 0));
	else
		*saved = (struct file){ memcpy(must_alloc(value.mv_size), value.mv_data,
					       value.mv_size),
					value.mv_size };
	assert_false(mdb_txn_commit(transaction));
	mdb_env_close(env);
}

static void an_earlier_chunk_is_rejected_even_with_its_manifest(void **state)
{
	struct file chunk = { 0 }, manifest = { 0 };

	restore();
	for (int pass = 0; pass < 2; pass++) {
		assert_int_equal(run_worker(*state, (struct plan){ .writes = true }), INTACT);
		exchange_first("chunks", &chunk);
		exchange_first("seals", &manifest);
	}
	free(chunk.bytes);
	free(manifest.bytes);
	assert_int_equal(run_worker(*state, (struct plan){ 0 }), RENEWED);
}

static void assert_index_is_replaced(void **state, struct plan plan)
{
	restore();
	unlink(log_path);
	assert_int_equal(run_worker(*state, plan), -SIGABRT);
	assert_int_equal(run_worker(*state, (struct plan){ .writes = true }), RENEWED);
	assert_int_equal(run_worker(*state, (struct plan){ .writes = true }), INTACT);
	assert_int_equal(take_messages(), 1);
}

static void the_index_is_replaced_after_a_writer_crashes(void **state)
{
	assert_index_is_replaced(state, (struct plan){ .crashes = true });
	/* This takes seconds, so the sanitizer builds leave it out. */
	if (WRITES_TO_DAMAGE)
		assert_index_is_replaced(state, (struct plan){ .spins = true });
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(damage_costs_at_most_the_index_and_one_worker),
		cmocka_unit_test(an_earlier_version_of_a_page_is_rejected),
		cmocka_unit_test(an_earlier_chunk_is_rejected_even_with_its_manifest),
		cmocka_unit_test(the_index_is_replaced_after_a_writer_crashes),
	};

	return cmocka_run_group_tests(tests, make_index, remove_scratch);
}
