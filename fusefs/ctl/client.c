/* Finding a mount, and talking to it. */
#include <libgen.h>
#include <string.h>

#include "ctl/ctl.h"

/* How long to go on asking, from the first time that a worker goes without an answer. */
#define RESTART_PATIENCE (60 * SECOND)

/* Avoids looking at the mount itself, which root may not do to a user's, and a dead one fails. */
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

static int connect_to(const struct mount_entry *mount)
{
	AUTO_FREE char *path = control_socket_path(mount);
	AUTO_CLOSE int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	struct sockaddr_un address;

	if (fd < 0 || unix_address(path, &address) ||
	    connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0) {
		if (errno == EACCES)
			log_error(
				"%s: permission denied; only the mount's owner and root control it",
				mount->mount_point);
		else
			log_error("%s: its daemon does not answer at %s: %s", mount->mount_point,
				  path, strerror(errno));
		return -1;
	}
	if (unix_peer(fd) != mount->owner) {
		log_error("%s: its control socket %s belongs to another user", mount->mount_point,
			  path);
		return -1;
	}
	return take_fd(&fd);
}

/* Returns false if there is nobody to ask. */
static bool ask(const struct mount_entry *mount, json_t *request, progress_fn *progress,
		void *context, json_t **reply)
{
	int fd = mount ? connect_to(mount) : -1;
	FILE *stream = fd < 0 ? NULL : fdopen(fd, "r");

	if (!stream)
		return false;
	message_send(fd, json_incref(request));
	while ((*reply = message_receive(stream, GIB)) && json_at(*reply, "progress")) {
		if (progress)
			progress(*reply, context);
		json_decref(*reply);
	}
	fclose(stream);
	if (progress)
		progress(NULL, context);
	return true;
}

/* Every command can be given again. While no worker runs, the connection waits in the socket's
 * queue. */
json_t *call_mount(const struct mount_entry *mount, json_t *request, const char *subject,
		   progress_fn *progress, void *context)
{
	AUTO_JSON json_t *consumed = request;
	nanoseconds deadline = 0;
	json_t *reply;

	for (;;) {
		nanoseconds asked_at = monotonic_now();

		if (!ask(mount, request, progress, context, &reply))
			return NULL;
		if (!deadline || monotonic_now() - asked_at > RESTART_PATIENCE / 6)
			deadline = monotonic_now() + RESTART_PATIENCE;
		if (reply || monotonic_now() > deadline)
			break;
		sleep_for(10 * MILLISECOND);
	}
	if (reply && !json_at(reply, "error"))
		return reply;
	log_error("%s%s%s", subject ?: "", subject ? ": " : "",
		  reply ? json_string_at(reply, "error")
			: "the mount keeps closing the connection; see its log");
	json_decref(reply);
	return NULL;
}

json_t *call(const struct invocation *invocation, json_t *request)
{
	return call_mount(choose_mount(invocation->mounts, invocation->named_mount, NULL), request,
			  NULL, NULL, NULL);
}
