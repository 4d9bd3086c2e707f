/* Starts worker processes, handles their messages and the supervisor's signals, and ends them. */
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <spawn.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/wait.h>

#include "supervisor/internal.h"

#define CHECK_TIMEOUT (10 * SECOND)

/* How many timeouts in a row a worker may use up while it keeps making progress. */
#define MAX_PERIODS 6

/* A worker is executed through this descriptor, since its program's path may have been replaced. */
#define PROGRAM_FD 4
#define PROGRAM_PATH "/proc/self/fd/4"

static void on_signal(struct supervisor *supervisor)
{
	struct signalfd_siginfo signal;

	if (read(supervisor->signals, &signal, sizeof(signal)) < 0 || signal.ssi_signo == SIGHUP)
		return;
	if (signal.ssi_signo == SIGINT && supervisor->interrupted) {
		/* The write-intent marks make this as safe for the index as any crash. */
		log_warning("stopping at once; files that are still open will fail");
		if (supervisor->worker.link >= 0)
			kill(supervisor->worker.pid, SIGKILL);
		_exit(EXIT_FAILURE);
	}
	supervisor->interrupted |= signal.ssi_signo == SIGINT;
	detach_mount(supervisor->arguments->mount_point, supervisor->mount.entry->device);
}

/*
 * waitpid() returns only when all the worker's threads have left the kernel, so none of its
 * synchronous writes is still on its way to a local disk after this. docs/design/recovery.md covers
 * Linux AIO and NFS.
 */
static void reap(struct worker *worker)
{
	close(take_fd(&worker->link));
	while (waitpid(worker->pid, &worker->status, 0) < 0 && errno == EINTR)
		;
}

static void on_message(struct supervisor *supervisor, struct worker *worker)
{
	CLEANUP(link_message_free) struct link_message *message = link_receive(worker->link);

	if (!message) {
		reap(worker);
	} else if (message->header.type == LINK_PUT || message->header.type == LINK_DELETE) {
		records_apply(&supervisor->records, message);
		message = NULL;
	} else if (message->header.type == LINK_UPGRADE) {
		/* A second client finds its connection closed, and asks again. */
		if (supervisor->upgrade_client < 0)
			supervisor->upgrade_client = take_fd(&message->fd);
	} else if (message->header.type == LINK_UNMOUNTED) {
		worker->has_unmounted = true;
	} else {
		worker->answer = message->header.type;
		error_text_set(&worker->refusal, 0, "%s", message->bytes);
	}
}

bool supervisor_poll(struct supervisor *supervisor, nanoseconds deadline)
{
	struct pollfd events[] = {
		{ supervisor->signals, POLLIN, 0 },
		{ supervisor->worker.link, POLLIN, 0 },
		{ supervisor->candidate.link, POLLIN, 0 },
	};
	nanoseconds left = deadline - monotonic_now();

	if (left <= 0)
		return false;
	poll(events, ARRAY_SIZE(events),
	     deadline == NO_DEADLINE ? -1 : (int)howmany(left, MILLISECOND));
	if (events[0].revents)
		on_signal(supervisor);
	if (events[1].revents)
		on_message(supervisor, &supervisor->worker);
	if (events[2].revents)
		on_message(supervisor, &supervisor->candidate);
	return true;
}

static void await_end(struct supervisor *supervisor, struct worker *worker)
{
	while (worker->link >= 0)
		supervisor_poll(supervisor, NO_DEADLINE);
}

void worker_kill(struct supervisor *supervisor, struct worker *worker)
{
	if (worker->link < 0)
		return;
	kill(worker->pid, SIGKILL);
	/* A program that is not a worker may have left the link open in a child. */
	if (worker == &supervisor->candidate)
		reap(worker);
	await_end(supervisor, worker);
}

char *worker_fate(const struct worker *worker)
{
	if (WIFSIGNALED(worker->status))
		return must_format("died of SIG%s", sigabbrev_np(WTERMSIG(worker->status)) ?: "RT");
	return must_format("exited with status %d", WEXITSTATUS(worker->status));
}

static nanoseconds processor_time(const struct worker *worker)
{
	struct timespec used;
	clockid_t clock;

	if (clock_getcpuclockid(worker->pid, &clock) || clock_gettime(clock, &used))
		return 0;
	return used.tv_sec * SECOND + used.tv_nsec;
}

/*
 * Waits until the worker answers or ends, and returns false if it is stuck. On an overloaded host a
 * sound worker can be slow, and killing it would only start the same work again. So the timeout
 * begins anew if the worker has run during its second half. MAX_PERIODS ends a worker that spins.
 */
static bool await_message(struct supervisor *supervisor, struct worker *worker, nanoseconds timeout)
{
	nanoseconds used = 0;

	for (unsigned int half = 1; half <= 2 * MAX_PERIODS; half++) {
		nanoseconds deadline = timeout ? monotonic_now() + timeout / 2 : NO_DEADLINE;
		nanoseconds before = used;

		do {
			if (worker->answer || worker->link < 0)
				return true;
		} while (supervisor_poll(supervisor, deadline));
		used = processor_time(worker);
		if (half % 2 == 0 && used == before)
			break;
	}
	return false;
}

/*
 * Returns 0 for the wanted answer, -EINVAL for a refusal, -ETIMEDOUT if the worker is stuck, or
 * -ECHILD if it ended without answering.
 */
static int await_answer(struct supervisor *supervisor, struct worker *worker, enum link_type wanted,
			nanoseconds timeout, struct error_text *error_text)
{
	AUTO_FREE char *fate = NULL;
	enum link_type answer;

	if (!await_message(supervisor, worker, timeout))
		return error_text_set(error_text, -ETIMEDOUT, "the worker does not answer");
	answer = worker->answer;
	worker->answer = 0;
	if (answer)
		return answer == wanted
			       ? 0
			       : error_text_set(error_text, -EINVAL, "%s", worker->refusal.text);
	fate = worker_fate(worker);
	return error_text_set(error_text, -ECHILD, "the worker %s", fate);
}

static int spawn(struct supervisor *supervisor, int program, struct worker *worker)
{
	const struct timeval timeout = { .tv_sec = CHECK_TIMEOUT / SECOND };
	char *words[] = { "vmcachefs", WORKER_ARGUMENT, (char *)supervisor->arguments->mount_point,
			  NULL };
	AUTO_CLOSE int high = fcntl(program, F_DUPFD_CLOEXEC, PROGRAM_FD + 1);
	posix_spawn_file_actions_t actions;
	int ends[2], error;

	*worker = (struct worker){ .link = -1 };
	if (high < 0 || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
		return -errno;
	setsockopt(ends[0], SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof(timeout));
	posix_spawn_file_actions_init(&actions);
	posix_spawn_file_actions_adddup2(&actions, ends[1], WORKER_LINK);
	posix_spawn_file_actions_adddup2(&actions, high, PROGRAM_FD);
	posix_spawn_file_actions_addclosefrom_np(&actions, PROGRAM_FD + 1);
	error = -posix_spawn(&worker->pid, PROGRAM_PATH, &actions, NULL, words, environ);
	posix_spawn_file_actions_destroy(&actions);
	close(ends[1]);
	if (error) {
		close(ends[0]);
		worker->pid = 0;
	} else {
		worker->link = ends[0];
	}
	return error;
}

int worker_propose(struct supervisor *supervisor, int program, struct error_text *error_text)
{
	const struct link_message *settings = records_get(&supervisor->records, RECORD_SETTINGS);
	struct worker *candidate = &supervisor->candidate;
	int error = spawn(supervisor, program, candidate);

	if (error)
		return error_text_set(error_text, error, "cannot start a worker: %s",
				      strerror(-error));
	link_send(candidate->link, (struct link_header){ .type = LINK_CHECK }, settings->bytes,
		  settings->length, -1);
	error = await_answer(supervisor, candidate, LINK_WILLING, CHECK_TIMEOUT, error_text);
	if (error)
		worker_kill(supervisor, candidate);
	return error;
}

int worker_install(struct supervisor *supervisor, nanoseconds timeout,
		   struct error_text *error_text)
{
	struct worker *worker = &supervisor->worker;
	int error;

	*worker = supervisor->candidate;
	supervisor->candidate.link = -1;
	supervisor->start.generation++;
	if (worker->link >= 0 &&
	    (records_send(&supervisor->records, worker->link) ||
	     link_send(worker->link, (struct link_header){ .type = LINK_START }, &supervisor->start,
		       sizeof(supervisor->start), -1)))
		worker_kill(supervisor, worker);
	error = await_answer(supervisor, worker, LINK_SERVING, timeout, error_text);
	if (error == -EINVAL)
		await_end(supervisor, worker);
	else if (error)
		worker_kill(supervisor, worker);
	return error;
}

int worker_retire(struct supervisor *supervisor, struct error_text *error_text)
{
	struct worker *worker = &supervisor->worker;
	int error;

	if (worker->link >= 0)
		link_send_type(worker->link, LINK_RETIRE);
	error = await_answer(supervisor, worker, LINK_RETIRED, NO_TIMEOUT, error_text);
	supervisor->start.after_crash = error != 0;
	if (error == -EINVAL)
		return error;
	await_end(supervisor, worker);
	return 0;
}
