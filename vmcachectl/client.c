/* Chooses the mount that a command is for, and exchanges messages with its control socket. */
#include <libgen.h>
#include <string.h>

#include "vmcachectl/ctl.h"

/* How long to keep retrying after a worker first closes the connection without an answer. */
#define RESTART_TIMEOUT (60 * SECOND)

#define BRIEF_TIMEOUT (4 * SECOND)

/*
 * Finds a mount by its mount point. If that cannot be resolved, only its parent is: root may not
 * look into a user's mount, and a dead mount fails every lookup.
 */
static const struct mount_entry *find_named(const struct mount_entry *mounts, const char *named)
{
	AUTO_FREE char *whole = realpath(named, NULL), *parent = NULL, *joined = NULL;
	AUTO_FREE char *for_parent = must_format("%s", named), *for_name = must_format("%s", named);

	if (whole)
		return mounts_find(mounts, whole);
	parent = realpath(dirname(for_parent), NULL);
	if (!parent)
		return NULL;
	joined = must_format("%s/%s", parent[1] ? parent : "", basename(for_name));
	return mounts_find(mounts, joined);
}

const struct mount_entry *choose_mount(const struct mount_entry *mounts, const char *named,
				       const char *path)
{
	const struct mount_entry *mount;
	bool several = false;

	if (named) {
		mount = find_named(mounts, named);
		if (!mount)
			log_error("%s: not a vmcachefs mount point", named);
		return mount;
	}
	for (mount = mounts; mount; mount = mount->next) {
		if (path && path_below(path, mount->mount_point))
			return mount;
		several |= mount->device != mounts->device;
	}
	if (!mounts)
		log_error("no vmcachefs is mounted; start one with vmcachefs IMAGEDIR MOUNTPOINT");
	else if (several)
		log_error("there are several mounts (%s, %s%s); choose one with -m MOUNTPOINT",
			  mounts->mount_point, mounts->next->mount_point,
			  mounts->next->next ? " and more" : "");
	return several ? NULL : mounts;
}

/* A bind mount repeats a mount in the list. Returns whether this one repeats an older entry. */
static bool is_repeated(const struct mount_entry *mount)
{
	const struct mount_entry *older = mount->next;

	while (older && older->device != mount->device)
		older = older->next;
	return older;
}

const struct mount_entry *next_mount(const struct invocation *invocation,
				     const struct mount_entry *last)
{
	const struct mount_entry *mount = last ? last->next : invocation->mounts;

	if (invocation->named_mount)
		return last ? NULL : find_named(invocation->mounts, invocation->named_mount);
	while (mount && (is_repeated(mount) || (geteuid() && geteuid() != mount->owner)))
		mount = mount->next;
	return mount;
}

struct exchange {
	const struct mount_entry *mount;
	json_t *request, *reply;
	progress_fn *progress;
	void *context;
	bool brief;
	struct error_text error_text;
};

static int connect_to(struct exchange *exchange)
{
	const struct timeval timeout = { .tv_sec = exchange->brief ? BRIEF_TIMEOUT / SECOND : 0 };
	const struct mount_entry *mount = exchange->mount;
	AUTO_FREE char *path = control_socket_path(mount);
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct sockaddr_un address;

	if (fd < 0 || unix_address(path, &address) ||
	    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout)) < 0 ||
	    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout)) < 0 ||
	    connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0) {
		if (errno == EACCES)
			return error_text_set(
				&exchange->error_text, -EACCES,
				"%s: permission denied; only the mount's owner and root control it",
				mount->mount_point);
		return error_text_set(&exchange->error_text, -EIO,
				      "%s: its daemon does not answer at %s: %s",
				      mount->mount_point, path, strerror(errno));
	}
	if (unix_peer(fd) != mount->owner)
		return error_text_set(&exchange->error_text, -EPERM,
				      "%s: its control socket %s belongs to another user",
				      mount->mount_point, path);
	return take_fd(&fd);
}

/* Sends the request once. Returns false if it cannot connect. Otherwise the reply may be NULL. */
static bool ask_once(struct exchange *exchange)
{
	int fd = connect_to(exchange);
	FILE *stream = fd < 0 ? NULL : fdopen(fd, "r");

	if (!stream)
		return false;
	message_send(fd, json_incref(exchange->request));
	while ((exchange->reply = message_receive(stream, GIB)) &&
	       json_at(exchange->reply, "progress")) {
		if (exchange->progress)
			exchange->progress(exchange->reply, exchange->context);
		json_decref(exchange->reply);
	}
	fclose(stream);
	if (exchange->progress)
		exchange->progress(NULL, exchange->context);
	return true;
}

/*
 * Sends the request until a worker answers, which is safe because every command can be repeated.
 * While no worker runs, the connection waits in the socket's queue.
 */
static json_t *ask(struct exchange *exchange, const char *subject)
{
	AUTO_JSON json_t *consumed = exchange->request;
	nanoseconds deadline = exchange->brief ? monotonic_now() + BRIEF_TIMEOUT : 0;

	for (;;) {
		nanoseconds asked_at = monotonic_now();

		if (!ask_once(exchange))
			return NULL;
		if (!deadline || monotonic_now() - asked_at > RESTART_TIMEOUT / 6)
			deadline = monotonic_now() + RESTART_TIMEOUT;
		if (exchange->reply || monotonic_now() > deadline)
			break;
		sleep_for(10 * MILLISECOND);
	}
	if (exchange->reply && !json_at(exchange->reply, "error"))
		return exchange->reply;
	error_text_set(&exchange->error_text, 0, "%s%s%s", subject ?: "", subject ? ": " : "",
		       exchange->reply ? json_string_at(exchange->reply, "error")
				       : "the mount does not answer; see its log");
	json_decref(exchange->reply);
	return NULL;
}

json_t *call_mount(const struct mount_entry *mount, json_t *request, const char *subject,
		   progress_fn *progress, void *context)
{
	struct exchange exchange = {
		.mount = mount, .request = request, .progress = progress, .context = context
	};
	json_t *reply = mount ? ask(&exchange, subject) : NULL;

	if (!mount)
		json_decref(request);
	else if (!reply)
		log_error("%s", exchange.error_text.text);
	return reply;
}

json_t *ask_briefly(const struct mount_entry *mount, const char *command,
		    struct error_text *error_text)
{
	struct exchange exchange = { .mount = mount,
				     .request = new_request(command),
				     .brief = true };
	json_t *reply = ask(&exchange, mount->mount_point);

	if (!reply)
		*error_text = exchange.error_text;
	return reply;
}

json_t *call(const struct invocation *invocation, json_t *request)
{
	return call_mount(choose_mount(invocation->mounts, invocation->named_mount, NULL), request,
			  NULL, NULL, NULL);
}
