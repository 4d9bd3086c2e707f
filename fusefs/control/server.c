/*
 * Accepts clients on the control socket. Each gets a thread of its own, which reads one request,
 * runs the command and replies, so a long command does not delay the others.
 */
#include <poll.h>
#include <sys/eventfd.h>

#include "common/base/thread_group.h"
#include "control/commands.h"

#define MAX_MESSAGE_BYTES (64 * KIB)
#define MAX_CLIENTS 64

/* A client that neither sends nor reads for this long is dropped. */
#define CLIENT_TIMEOUT_SECONDS 10

struct client {
	LIST_ENTRY(client) link;
	struct control *control;
	FILE *stream;
	int socket;
};

struct control {
	struct control_target target;
	int listener, stop;
	struct thread_group threads;
	pthread_mutex_t config_lock;
	atomic_bool stopping;

	pthread_mutex_t lock; /* guards the list of clients */
	pthread_cond_t left;  /* signalled when a client has gone */
	LIST_HEAD(, client) clients;
	size_t client_count;
};

static void answer(struct client *client)
{
	AUTO_JSON json_t *request = message_receive(client->stream, MAX_MESSAGE_BYTES);
	struct control *control = client->control;
	struct call call = {
		.target = &control->target,
		.config_lock = &control->config_lock,
		.stopping = &control->stopping,
		.socket = client->socket,
		.request = request,
		.reply = json_object(),
	};
	int result = command_run(&call);

	/* A client whose connection is closed without a reply asks the next worker. */
	if (result == COMMAND_PASSED_ON || (result && control->stopping)) {
		json_decref(call.reply);
		return;
	}
	if (result) {
		json_object_clear(call.reply);
		json_put(call.reply, "error", json_text(call.error_text.text));
	}
	message_send(client->socket, call.reply);
}

static void serve_client(void *argument)
{
	AUTO_FREE struct client *client = argument;

	answer(client);
	WITH_LOCK(&client->control->lock);

	LIST_REMOVE(client, link);
	client->control->client_count--;
	pthread_cond_signal(&client->control->left);
	fclose(client->stream);
}

static void admit(struct control *control, int socket)
{
	const struct timeval timeout = { .tv_sec = CLIENT_TIMEOUT_SECONDS };
	uid_t user = unix_peer(socket);
	struct client *client;
	FILE *stream;
	WITH_LOCK(&control->lock);

	if ((user != 0 && user != geteuid()) || control->stopping ||
	    control->client_count == MAX_CLIENTS || !(stream = fdopen(socket, "r"))) {
		close(socket);
		return;
	}
	setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout));
	setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
	client = must_alloc(sizeof(*client));
	*client = (struct client){ .control = control, .stream = stream, .socket = socket };
	if (thread_group_start(&control->threads, "command", serve_client, client)) {
		fclose(stream);
		free(client);
		return;
	}
	LIST_INSERT_HEAD(&control->clients, client, link);
	control->client_count++;
}

static void accept_clients(void *argument)
{
	struct control *control = argument;
	struct pollfd events[] = { { control->listener, POLLIN, 0 }, { control->stop, POLLIN, 0 } };

	while (poll(events, ARRAY_SIZE(events), -1) < 0 || !events[1].revents) {
		int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);

		if (socket >= 0)
			admit(control, socket);
		else if (errno != EAGAIN)
			sleep_for(100 * MILLISECOND);
	}
}

int control_start(const struct control_target *target, int listener, struct control **result)
{
	struct control *control = *result = must_alloc(sizeof(*control));

	control->target = *target;
	control->listener = listener;
	control->stop = eventfd(0, EFD_CLOEXEC);
	return control->stop < 0
		       ? -errno
		       : thread_group_start(&control->threads, "control", accept_clients, control);
}

bool control_pause(struct control *control, nanoseconds timeout)
{
	nanoseconds deadline = monotonic_now() + timeout;
	struct client *client;
	WITH_LOCK(&control->lock);

	control->stopping = true;
	/* Shut down only reading, since the supervisor may have to answer on the same socket. */
	LIST_FOREACH(client, &control->clients, link)
		shutdown(client->socket, SHUT_RD);
	while (control->client_count && wait_until(&control->left, &control->lock, deadline))
		;
	return !control->client_count;
}

void control_resume(struct control *control)
{
	control->stopping = false;
}

void control_stop(struct control *control)
{
	eventfd_write(control->stop, 1);
	control_pause(control, 0);
	thread_group_wait(&control->threads);
	close(control->listener);
	close(control->stop);
	free(control);
}
