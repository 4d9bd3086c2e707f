/* vmcachectl. Commands return the exit status, and have said why if it is not 0. */
#pragma once

#include "common/base/log.h"
#include "common/sys/message.h"
#include "common/sys/mounts.h"

#define EXIT_USAGE 2

enum command_option {
	OPTION_ALL,
	OPTION_COUNT,
	OPTION_DUE,
	OPTION_INTERVAL,
	OPTION_JSON,
	OPTION_LENGTH,
	OPTION_LISTEN,
	OPTION_OFFSET,
	OPTION_RATE,
	OPTION_SOCKET,
	OPTIONS,
};

/* A command's own words, without its name. */
struct invocation {
	const struct mount_entry *mounts;
	const char *named_mount;
	char **words;
	int count;
	const char *options[OPTIONS]; /* NULL if not given; "" for one that takes no value */
};

/* Leaves `size` alone if the option is not given. False after an error line. */
bool size_option(const struct invocation *invocation, enum command_option option, uint64_t *size);

/* client.c */

/* The mount that is named, or else the one that holds `path`, or else the only one. */
const struct mount_entry *choose_mount(const struct mount_entry *mounts, const char *named,
				       const char *path);

/* From NULL on: the mount that is named, or else each that this user controls, once. */
const struct mount_entry *next_mount(const struct invocation *invocation,
				     const struct mount_entry *last);

#define FOR_EACH_MOUNT(each, invocation) \
	for (const struct mount_entry *(each) = NULL; ((each) = next_mount(invocation, each));)

/* Called with NULL at the end. */
typedef void progress_fn(const json_t *progress, void *context);

/* Consumes `request`. Returns the reply, or NULL after an error line that starts with `subject`. */
json_t *call_mount(const struct mount_entry *mount, json_t *request, const char *subject,
		   progress_fn *progress, void *context);

/* Sends a request to the invocation's mount; see call_mount(). */
json_t *call(const struct invocation *invocation, json_t *request);

/* A command without arguments, for a caller that must go on: it gives up after a few seconds. */
json_t *ask_briefly(const struct mount_entry *mount, const char *command,
		    struct error_text *error_text);

static inline json_t *new_request(const char *command)
{
	return json_pack("{ss}", "command", command);
}

/* peerd_client.c */

int ask_peerd(const char *socket_path, json_t **report);

/* From a mount's reply to `get`. NULL if another user chose it, who could lead root to any socket.
 */
const char *peerd_socket_of(const struct mount_entry *mount, const json_t *settings);

/* files.c */

/* Returns an exit status, to which ENOUGH_FILES may be added. */
typedef int file_fn(const char *path, const struct stat *status, void *context);
#define ENOUGH_FILES 0x100

/* Visits `path`, or every regular file under it. Links in a directory are not followed. */
int each_file(char *path, file_fn *visit, void *context);

/* Opens for reading, if permitted without moving the access time. */
int open_untouched(const char *path, int flags);

/* output.c */

#define SIZE_AT(object, path) size_rounded(json_number_at(object, path)).text

/* The first word of a line, bold on a terminal. */
void print_heading(const char *text);
void print_json(const json_t *value);

/* How much of a printable text fits so many columns. */
int bytes_within(const char *text, int columns);

/* A bar on standard error, if that is a terminal. */
void progress_draw(const char *name, uint64_t offset, uint64_t size, uint64_t read_bytes);
void progress_clear(void);

/* The sum of an object's read_bytes. */
uint64_t total_read(const json_t *object);

static inline double percent(uint64_t part, uint64_t whole)
{
	return whole ? 100.0 * (double)part / (double)whole : 0;
}

/* The commands. */

int run_analyze(const struct invocation *invocation);
int run_curve(const struct invocation *invocation);
int run_doctor(const struct invocation *invocation);
int run_index(const struct invocation *invocation);
int run_metrics(const struct invocation *invocation);
int run_peers(const struct invocation *invocation);
int run_pki(const struct invocation *invocation);
int run_status(const struct invocation *invocation);
int run_top(const struct invocation *invocation);
int run_verify(const struct invocation *invocation);
int run_warm(const struct invocation *invocation);
