/* `index`, `verify` and `warm`: from the paths that were typed to one request for each file. */
#include <fts.h>
#include <inttypes.h>
#include <string.h>

#include "common/text.h"
#include "ctl/ctl.h"

#define BAR_WIDTH 24

struct job {
	const char *command;
	bool has_rate;
	uint64_t rate, offset, length;
	const struct mount_entry *mount;
};

static void draw_progress(const json_t *progress, void *name)
{
	uint64_t size = json_number_at(progress, "size");
	double done = size ? (double)json_number_at(progress, "offset") / (double)size : 1;
	char bar[BAR_WIDTH + 1] = "";

	fputs("\r\033[K", stderr);
	if (!progress)
		return;
	for (int i = 0; i < BAR_WIDTH; i++)
		bar[i] = i < done * BAR_WIDTH ? '#' : '.';
	fprintf(stderr, "[%s] %3.0f%% %10s read  %.30s", bar, 100 * done,
		size_rounded(json_number_at(progress, "read_bytes")).text, (const char *)name);
}

static int audit_file(const struct job *job, const char *path)
{
	AUTO_FREE char *hex = text_to_hex(path), *name = text_printable(path);
	json_t *request = new_request(job->command);
	AUTO_JSON json_t *reply = NULL;
	struct size_text read;
	uint64_t stale;

	json_put(request, "path_hex", json_string(hex));
	if (job->has_rate)
		json_put_number(request, "rate", job->rate);
	json_put_number(request, "offset", job->offset);
	json_put_number(request, "end", job->offset + MIN(job->length, INT64_MAX - job->offset));
	reply = call_mount(job->mount, request, path, isatty(STDERR_FILENO) ? draw_progress : NULL,
			   name);
	if (!reply)
		return EXIT_FAILURE;
	read = size_rounded(json_number_at(reply, "read_bytes"));
	stale = json_number_at(reply, "stale_blocks");
	if (!strcmp(job->command, "index"))
		printf("%s: indexed, %s read\n", name, read.text);
	else if (!strcmp(job->command, "warm") && !stale)
		printf("%s: warmed, %s read%s\n", name, read.text,
		       json_number_at(reply, "read_bytes") >
				       json_number_at(reply, "cache_data_bytes")
			       ? "; the cache holds less than that"
			       : "");
	else if (!stale)
		printf("%s: ok, %s checked against the index\n", name, read.text);
	else
		printf("%s: %" PRIu64 " stale, the first at byte %" PRIu64
		       "; its digests are dropped\n",
		       name, stale, json_number_at(reply, "first_stale_offset"));
	fflush(stdout);
	return stale ? EXIT_FAILURE : EXIT_SUCCESS;
}

static const char *within_mount(const struct mount_entry *mount, const char *path)
{
	return path_below(path, mount->mount_point) ?: path_below(path, mount->image_dir);
}

static int compare_names(const FTSENT **left, const FTSENT **right)
{
	return strcmp((*left)->fts_name, (*right)->fts_name);
}

/* Every regular file at or under a canonical path. Links in a directory are not followed. */
static int audit_tree(const struct job *job, char *path)
{
	FTS *tree = fts_open((char *[]){ path, NULL }, FTS_PHYSICAL | FTS_NOCHDIR, compare_names);
	int status = tree ? EXIT_SUCCESS : EXIT_FAILURE;

	for (const FTSENT *entry; tree && (entry = fts_read(tree));) {
		int kind = entry->fts_info;

		if (kind == FTS_DNR || kind == FTS_ERR || kind == FTS_NS) {
			log_error("%s: %s", entry->fts_path, strerror(entry->fts_errno));
			status = EXIT_FAILURE;
		} else if (kind == FTS_F || (kind == FTS_DEFAULT && !entry->fts_level)) {
			status |= audit_file(job, within_mount(job->mount, entry->fts_path));
		}
	}
	if (tree)
		fts_close(tree);
	return status;
}

static int audit_path(const struct invocation *invocation, struct job *job, const char *typed)
{
	AUTO_FREE char *path = realpath(typed, NULL);
	int error = path ? 0 : errno;

	job->mount = choose_mount(invocation->mounts, invocation->named_mount, path);
	if (!job->mount)
		return EXIT_FAILURE;
	/* A name as `status` shows it works from any directory. */
	if (*typed && *typed != '/' && !path) {
		AUTO_FREE char *joined = must_format("%s/%s", job->mount->mount_point, typed);

		path = realpath(joined, NULL);
	}
	if (path && within_mount(job->mount, path))
		return audit_tree(job, path);
	if (path)
		log_error("%s: outside the mount %s and its image directory", typed,
			  job->mount->mount_point);
	else
		log_error("%s: %s", typed, strerror(error));
	return EXIT_FAILURE;
}

static bool parse_option(const char *option, const char *text, uint64_t *size)
{
	struct problem problem;

	if (!text || !size_parse(text, size, &problem))
		return true;
	log_error("%s %s: %s", option, text, problem.text);
	return false;
}

static int run_audit(const struct invocation *invocation, const char *command)
{
	struct job job = { .command = command, .has_rate = invocation->rate, .length = UINT64_MAX };
	int status = EXIT_SUCCESS;

	if (!parse_option("--rate", invocation->rate, &job.rate) ||
	    !parse_option("--offset", invocation->offset, &job.offset) ||
	    !parse_option("--length", invocation->length, &job.length))
		return EXIT_USAGE;
	for (int i = 0; i < invocation->count; i++)
		status |= audit_path(invocation, &job, invocation->words[i]);
	return status;
}

int run_index(const struct invocation *invocation)
{
	return run_audit(invocation, "index");
}

int run_verify(const struct invocation *invocation)
{
	return run_audit(invocation, "verify");
}

int run_warm(const struct invocation *invocation)
{
	return run_audit(invocation, "warm");
}
