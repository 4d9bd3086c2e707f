/* `index`, `verify` and `warm`: resolves the given paths, and sends one request for each file. */
#include <inttypes.h>
#include <string.h>

#include "common/base/text.h"
#include "vmcachectl/ctl.h"

struct job {
	const char *command;
	bool has_rate;
	uint64_t rate, offset, length;
	const struct mount_entry *mount;
};

static void draw_progress(const json_t *progress, void *name)
{
	if (progress)
		progress_draw(name, json_number_at(progress, "offset"),
			      json_number_at(progress, "size"),
			      json_number_at(progress, "read_bytes"));
	else
		progress_clear();
}

static const char *shortfall(const struct job *job, const json_t *reply)
{
	uint64_t read = json_number_at(reply, "read_bytes");

	if (!strcmp(job->command, "warm_disk"))
		return read > json_number_at(reply, "disk_data_bytes")
			       ? "; the disk tier holds less than that"
			       : "";
	return read > json_number_at(reply, "cache_data_bytes") ? "; the cache holds less than that"
								: "";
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
	reply = call_mount(job->mount, request, path, draw_progress, name);
	if (!reply)
		return EXIT_FAILURE;
	read = size_rounded(json_number_at(reply, "read_bytes"));
	stale = json_number_at(reply, "stale_blocks");
	if (!strcmp(job->command, "index"))
		printf("%s: indexed, %s read\n", name, read.text);
	else if (!strncmp(job->command, "warm", strlen("warm")) && !stale)
		printf("%s: warmed, %s read%s\n", name, read.text, shortfall(job, reply));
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
	return path_below(path, mount->mount_point) ?: path_below(path, mount->source);
}

static int audit_found(const char *path, const struct stat *status, void *context)
{
	const struct job *job = context;

	(void)status;
	return audit_file(job, within_mount(job->mount, path));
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
		return each_file(path, audit_found, job);
	if (path)
		log_error("%s: outside the mount %s and its image directory", typed,
			  job->mount->mount_point);
	else
		log_error("%s: %s", typed, strerror(error));
	return EXIT_FAILURE;
}

static int run_audit(const struct invocation *invocation, const char *command)
{
	struct job job = { .command = command,
			   .has_rate = invocation->options[OPTION_RATE],
			   .length = UINT64_MAX };
	int status = EXIT_SUCCESS;

	if (!size_option(invocation, OPTION_RATE, &job.rate) ||
	    !size_option(invocation, OPTION_OFFSET, &job.offset) ||
	    !size_option(invocation, OPTION_LENGTH, &job.length))
		return EXIT_USAGE;
	for (int i = 0; i < invocation->argc; i++)
		status |= audit_path(invocation, &job, invocation->argv[i]);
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
	return run_audit(invocation, invocation->options[OPTION_DISK] ? "warm_disk" : "warm");
}
