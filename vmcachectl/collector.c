/*
 * The privileged half of `metrics --listen`. Asking the mounts takes root, and the process that
 * reads the network must not have that. So a child keeps it, and does one thing: for each byte that
 * it receives, it sends back the page's length and text. It takes no other input from the listener.
 */
#include <linux/capability.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "common/sys/daemon.h"
#include "vmcachectl/metrics.h"

static bool send_all(int socket, const void *bytes, size_t length)
{
	for (ssize_t sent = 0; length; bytes = (const char *)bytes + sent, length -= sent)
		if ((sent = send(socket, bytes, length, MSG_NOSIGNAL)) < 0)
			return false;
	return true;
}

static bool send_page(int socket, struct invocation invocation)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();
	AUTO_FREE char *text = NULL;
	struct error_text error_text;
	size_t length;

	invocation.mounts = mounts;
	text = metrics_collect(&invocation, &error_text);
	length = strlen(text);
	return send_all(socket, &length, sizeof(length)) && send_all(socket, text, length);
}

static _Noreturn void run_collector(int socket, const struct invocation *invocation)
{
	/* CAP_DAC_OVERRIDE is for the sockets of peerd and of other users' mounts. */
	int error = daemon_drop_capabilities((uint64_t)1 << CAP_DAC_OVERRIDE);
	char request;

	prctl(PR_SET_NAME, "collector");
	while (!error && read(socket, &request, 1) == 1 && send_page(socket, *invocation))
		;
	_exit(error ? EXIT_FAILURE : EXIT_SUCCESS);
}

int collector_start(struct collector *collector, const struct invocation *invocation)
{
	int ends[2], error;

	*collector = (struct collector){ .socket = -1 };
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
		return -errno;
	collector->pid = fork();
	if (!collector->pid) {
		close(ends[0]);
		run_collector(ends[1], invocation);
	}
	error = MIN(checked(collector->pid), 0);
	close(ends[1]);
	collector->socket = ends[0];
	return error;
}

char *collector_ask(const struct collector *collector)
{
	size_t length;
	char *text;

	if (!send_all(collector->socket, "", 1) ||
	    recv(collector->socket, &length, sizeof(length), MSG_WAITALL) != sizeof(length))
		return NULL;
	text = must_alloc(length + 1);
	if (recv(collector->socket, text, length, MSG_WAITALL) == (ssize_t)length)
		return text;
	free(text);
	return NULL;
}

void collector_stop(struct collector *collector)
{
	close_pointee(&collector->socket);
	if (collector->pid > 0)
		waitpid(collector->pid, NULL, 0);
}
