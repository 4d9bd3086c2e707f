/* Clocks, allocation that aborts on failure, thread creation, and helpers for paths. */
#include "common/base/util.h"

#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>

static struct timespec to_timespec(nanoseconds time)
{
	return (struct timespec){ .tv_sec = time / SECOND, .tv_nsec = time % SECOND };
}

nanoseconds clock_now(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * SECOND + now.tv_nsec;
}

void sleep_for(nanoseconds duration)
{
	struct timespec left = to_timespec(duration);

	while (duration > 0 && nanosleep(&left, &left) < 0 && errno == EINTR)
		;
}

bool wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, nanoseconds deadline)
{
	struct timespec until = to_timespec(deadline);

	return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, &until) != ETIMEDOUT;
}

static void *or_abort(void *memory)
{
	if (!memory) {
		fprintf(stderr, "%s: out of memory\n", program_invocation_short_name);
		abort();
	}
	return memory;
}

void *must_alloc(size_t size)
{
	return or_abort(calloc(1, size ? size : 1));
}

void *must_realloc(void *memory, size_t size)
{
	return or_abort(realloc(memory, size ? size : 1));
}

char *must_vformat(const char *format, va_list arguments)
{
	char *text;

	return or_abort(vasprintf(&text, format, arguments) < 0 ? NULL : text);
}

char *must_format(const char *format, ...)
{
	va_list arguments;
	char *text;

	va_start(arguments, format);
	text = must_vformat(format, arguments);
	va_end(arguments);
	return text;
}

int thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument)
{
	sigset_t all, before;
	pthread_t started;
	int error;

	sigfillset(&all);
	sigdelset(&all, SIGSEGV);
	sigdelset(&all, SIGBUS);
	pthread_sigmask(SIG_SETMASK, &all, &before);
	error = pthread_create(&started, NULL, run, argument);
	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (error)
		return -error;
	pthread_setname_np(started, name);
	if (thread)
		*thread = started;
	else
		pthread_detach(started);
	return 0;
}

uint64_t random_seed(void)
{
	uint64_t seed;

	if (getrandom(&seed, sizeof(seed), 0) != sizeof(seed))
		seed = clock_now(CLOCK_REALTIME) ^ ((uint64_t)getpid() << 40);
	return seed;
}

int make_directories(const char *path, mode_t mode)
{
	AUTO_FREE char *prefix = must_format("%s", path);

	for (char *slash = prefix; *slash && (slash = strchr(slash + 1, '/'));) {
		*slash = '\0';
		if (mkdir(prefix, 0755) < 0 && errno != EEXIST)
			return -errno;
		*slash = '/';
	}
	return mkdir(path, mode) < 0 && errno != EEXIST ? -errno : 0;
}

const char *path_below(const char *path, const char *directory)
{
	size_t length = strcmp(directory, "/") ? strlen(directory) : 0;

	if (strncmp(path, directory, length) != 0 || (path[length] && path[length] != '/'))
		return NULL;
	return path + length + (path[length] == '/');
}

struct fd_path fd_path(int fd)
{
	struct fd_path path;

	snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
	return path;
}

int reopen(int fd, int flags)
{
	return checked(open(fd_path(fd).text, flags | O_CLOEXEC));
}

int open_beneath(int directory, const char *path)
{
	AUTO_FREE char *copy = must_format("%s", path);
	char *rest = copy, *name;
	int fd = -1;

	while ((name = strtok_r(rest, "/", &rest))) {
		int next = -EXDEV;

		if (strcmp(name, "..") != 0)
			next = checked(openat(fd < 0 ? directory : fd, name,
					      O_PATH | O_NOFOLLOW | O_CLOEXEC));
		close_pointee(&fd);
		if (next < 0)
			return next;
		fd = next;
	}
	return fd >= 0 ? fd : checked(fcntl(directory, F_DUPFD_CLOEXEC, 0));
}
