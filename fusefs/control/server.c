#include <fcntl.h>
#include <sys/file.h>

#include "common/thread_group.h"
#include "control/commands.h"

#define LONGEST_REQUEST (64 * KIB)
#define MOST_CLIENTS 64

/* A client that neither sends nor reads for this long is dropped. */
#define CLIENT_PATIENCE_SECONDS 10

struct client {
	LIST_ENTRY(client) link;
	struct control *control;
	FILE *stream;
	int socket;
};

struct control {
	struct control_target target;
	char *path;
	int directory, listener;
	ino_t socket_inode;
	struct thread_group threads;
	pthread_mutex_t config_lock;
	atomic_bool stopping;

	pthread_mutex_t lock;
	LIST_HEAD(, client) clients;
	size_t client_count;
};

static void answer(struct client *client)
{
	AUTO_JSON json_t *request = message_receive(client->stream, LONGEST_REQUEST);
	struct control *control = client->control;
	struct call call = {
		.target = &control->target,
		.config_lock = &control->config_lock,
		.stopping = &control->stopping,
		.socket = client->socket,
		.request = request,
		.reply = json_object(),
	};

	if (command_run(&call)) {
		json_object_clear(call.reply);
		json_put(call.reply, "error", json_text(call.problem.text));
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
	fclose(client->stream);
}

static void admit(struct control *control, int socket)
{
	const struct timeval patience = { .tv_sec = CLIENT_PATIENCE_SECONDS };
	uid_t user = unix_peer(socket);
	struct client *client;
	FILE *stream;
	WITH_LOCK(&control->lock);

	if ((user != 0 && user != geteuid()) || control->stopping ||
	    control->client_count == MOST_CLIENTS || !(stream = fdopen(socket, "r"))) {
		close(socket);
		return;
	}
	setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
	setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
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

	while (!control->stopping) {
		int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);

		if (socket >= 0)
			admit(control, socket);
		else if (!control->stopping)
			sleep_for(100 * MILLISECOND);
	}
}

/* It may be in /tmp, so it must be ours alone. */
static int open_private_directory(const char *path)
{
	AUTO_CLOSE int fd = -1;
	struct stat status;

	if ((mkdir(path, 0700) < 0 && errno != EEXIST) ||
	    (fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC)) < 0 ||
	    fstat(fd, &status) < 0)
		return -errno;
	return status.st_uid != geteuid() || status.st_mode & (S_IWGRP | S_IWOTH) ? -EPERM
										  : take_fd(&fd);
}

/*
 * The name comes from the mount's device number, which the next mount may get while this daemon is
 * still leaving. So the directory is locked, and a daemon removes only the socket that it made.
 */
static int listen_at(struct control *control)
{
	struct sockaddr_un address;
	struct stat status = { 0 };
	int error = unix_address(control->path, &address);

	control->listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (error || control->listener < 0)
		return error ?: -errno;
	flock(control->directory, LOCK_EX);
	unlink(control->path);
	if (fchmod(control->listener, 0600) < 0 ||
	    bind(control->listener, (struct sockaddr *)&address, sizeof(address)) < 0 ||
	    listen(control->listener, MOST_CLIENTS) < 0 || stat(control->path, &status) < 0)
		error = -errno;
	control->socket_inode = status.st_ino;
	flock(control->directory, LOCK_UN);
	return error;
}

static void remove_socket(const struct control *control)
{
	struct stat status;

	flock(control->directory, LOCK_EX);
	if (!stat(control->path, &status) && status.st_ino == control->socket_inode)
		unlink(control->path);
	flock(control->directory, LOCK_UN);
}

int control_start(const struct control_target *target, const struct mount_entry *mount,
		  struct control **result, struct problem *problem)
{
	AUTO_FREE char *directory = control_directory(mount->owner);
	struct control *control = must_alloc(sizeof(*control));
	int error;

	control->target = *target;
	control->path = control_socket_path(mount);
	control->listener = -1;
	control->directory = open_private_directory(directory);
	error = control->directory < 0 ? control->directory : listen_at(control);
	if (!error)
		error = thread_group_start(&control->threads, "control", accept_clients, control);
	if (error) {
		problem_set(problem, 0, "control socket %s: %s", control->path, strerror(-error));
		control_stop(control);
		return error;
	}
	*result = control;
	return 0;
}

void control_stop(struct control *control)
{
	struct client *client;

	if (control->socket_inode)
		remove_socket(control);
	pthread_mutex_lock(&control->lock);
	control->stopping = true;
	shutdown(control->listener, SHUT_RDWR);
	LIST_FOREACH(client, &control->clients, link)
		shutdown(client->socket, SHUT_RDWR);
	pthread_mutex_unlock(&control->lock);
	thread_group_wait(&control->threads);
	close_pointee(&control->listener);
	close_pointee(&control->directory);
	free(control->path);
	free(control);
}
