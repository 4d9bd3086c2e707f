/* vmcachectl. Commands return the exit status, and have said why if it is not 0. */
#pragma once

#include "common/log.h"
#include "common/message.h"
#include "common/mounts.h"

#define EXIT_USAGE 2

/* The mount that is named, or else the one that holds `path`, or else the only one. */
const struct mount_entry *choose_mount(const struct mount_entry *mounts, const char *named,
				       const char *path);

/* Called with NULL at the end. */
typedef void progress_fn(const json_t *progress, void *context);

/* Consumes `request`. Returns the reply, or NULL after an error line that starts with `subject`. */
json_t *call_mount(const struct mount_entry *mount, json_t *request, const char *subject,
		   progress_fn *progress, void *context);

static inline json_t *new_request(const char *command)
{
	return json_pack("{ss}", "command", command);
}

/* A command's own words, without its name. */
struct invocation {
	const struct mount_entry *mounts;
	const char *named_mount;
	char **words;
	int count;
	bool json;
	const char *rate, *socket, *offset, *length;
};

/* Sends a request to the invocation's mount; see call_mount(). */
json_t *call(const struct invocation *invocation, json_t *request);

#define SIZE_AT(object, path) size_rounded(json_number_at(object, path)).text

/* The first word of a line, bold on a terminal. */
void print_heading(const char *text);
void print_json(const json_t *value);

int run_peers(const struct invocation *invocation);
int run_pki(const struct invocation *invocation);
int run_status(const struct invocation *invocation);
int run_index(const struct invocation *invocation);
int run_verify(const struct invocation *invocation);
int run_warm(const struct invocation *invocation);
int run_curve(const struct invocation *invocation);
