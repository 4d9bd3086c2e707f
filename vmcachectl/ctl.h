/*
 * What the files of vmcachectl share. Each command returns the exit status, and has printed the
 * reason if that is not 0.
 */
#pragma once

#include "common/base/log.h"
#include "common/sys/message.h"
#include "common/sys/mounts.h"

#define EXIT_USAGE 2

enum command_option {
	OPTION_ALL,
	OPTION_COUNT,
	OPTION_DISK,
	OPTION_DUE,
	OPTION_INTERVAL,
	OPTION_JSON,
	OPTION_LENGTH,
	OPTION_LISTEN,
	OPTION_OFFSET,
	OPTION_RATE,
	OPTION_REVOKE,
	OPTION_SOCKET,
	OPTIONS,
};

/* A parsed command line. `argv` has the command's arguments, without its name and the options. */
struct invocation {
	const struct mount_entry *mounts;
	const char *named_mount;
	char **argv;
	int argc;
	const char *options[OPTIONS]; /* NULL if not given; "" for one that takes no value */
};

/*
 * Parses an option as a size, and leaves `size` alone if it was not given. Returns false after
 * printing an error.
 */
bool size_option(const struct invocation *invocation, enum command_option option, uint64_t *size);

/* client.c */

/*
 * Returns the mount that is named, or else the one that holds `path`, or else the only one. Returns
 * NULL after printing an error.
 */
const struct mount_entry *choose_mount(const struct mount_entry *mounts, const char *named,
				       const char *path);

/*
 * Iterates over the mounts that a command applies to: the one named with -m, or else each that this
 * user controls, once. Start with `last` as NULL; the result is NULL at the end.
 */
const struct mount_entry *next_mount(const struct invocation *invocation,
				     const struct mount_entry *last);

#define FOR_EACH_MOUNT(each, invocation) \
	for (const struct mount_entry *(each) = NULL; ((each) = next_mount(invocation, each));)

/* Called for each progress message, and with NULL when the connection ends. */
typedef void progress_fn(const json_t *progress, void *context);

/*
 * Sends `request`, which it consumes, and waits for the reply. Returns that, or NULL after printing
 * an error; the mount's own errors are prefixed with `subject`. A NULL `mount` gives NULL silently.
 */
json_t *call_mount(const struct mount_entry *mount, json_t *request, const char *subject,
		   progress_fn *progress, void *context);

/* Sends a request to the invocation's mount; see call_mount(). */
json_t *call(const struct invocation *invocation, json_t *request);

/*
 * Sends a command that has no arguments, and gives up after a few seconds. It is for callers that
 * must go on if a mount hangs. Returns the reply, or NULL with `error_text` set.
 */
json_t *ask_briefly(const struct mount_entry *mount, const char *command,
		    struct error_text *error_text);

static inline json_t *new_request(const char *command)
{
	return json_pack("{ss}", "command", command);
}

/* peerd_client.c */

/* Fetches peerd's report, which the caller releases. Returns 0 or a negative errno. */
int ask_peerd(const char *socket_path, json_t **report);

/*
 * Returns the path of peerd's socket from a mount's reply to `get`. Returns NULL if there was no
 * reply, or if another user chose the path, since that user could make root connect to any socket.
 */
const char *peerd_socket_of(const struct mount_entry *mount, const json_t *settings);

/* files.c */

/* Returns an exit status. Setting the bit ENOUGH_FILES in it ends the walk. */
typedef int file_fn(const char *path, const struct stat *status, void *context);
#define ENOUGH_FILES 0x100

/* Visits `path`, or every regular file under it. Symlinks inside a directory are not followed. */
int each_file(char *path, file_fn *visit, void *context);

/* Opens a file for reading, without updating its access time if that is permitted. */
int open_untouched(const char *path, int flags);

/* output.c */

#define SIZE_AT(object, path) size_rounded(json_number_at(object, path)).text

/* Prints the first word of a line, in bold on a terminal. */
void print_heading(const char *text);
void print_json(const json_t *value);

/* Returns how many bytes of a printable UTF-8 text fit in this many columns. */
int bytes_within(const char *text, int columns);

/* Draws or clears a progress bar on standard error, if that is a terminal. */
void progress_draw(const char *name, uint64_t offset, uint64_t size, uint64_t read_bytes);
void progress_clear(void);

/* Returns the sum of an object's read_bytes over all sources. */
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
