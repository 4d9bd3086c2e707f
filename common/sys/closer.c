/* The thread that closes descriptors in the background, and its queue. */
#include "common/sys/closer.h"

#include <fcntl.h>

#include "common/sys/descriptors.h"

/* The queue is a pipe that carries descriptor numbers. */
static int queue[2] = { -1, -1 };
static pthread_t thread;

static void *close_queued(void *argument)
{
	for (int fd; read(queue[0], &fd, sizeof(fd)) == sizeof(fd);)
		close(fd);
	return argument;
}

int closer_start(void)
{
	int error = checked(pipe2(queue, O_CLOEXEC))
			    ?: thread_start(&thread, "closer", close_queued, NULL);

	if (error)
		descriptors_close(queue, 2);
	return error;
}

void closer_stop(void)
{
	if (queue[1] < 0)
		return;
	descriptors_close(&queue[1], 1);
	pthread_join(thread, NULL);
	descriptors_close(&queue[0], 1);
}

void closer_take(int *fds, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		int fd = take_fd(&fds[i]);

		if (fd >= 0 && (queue[1] < 0 || write(queue[1], &fd, sizeof(fd)) < 0))
			close(fd);
	}
}
