/*
 * Starts and stops the filesystem: creates the FUSE session on the supervisor's descriptor, sets
 * the connection's parameters, and restores the previous worker's state.
 */
#include <stdio.h>

#include "fs/caller.h"
#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "fs/replay_record.h"
#include "fs/size.h"
#include "handover/fd_store.h"

/* Asynchronous requests that the kernel keeps in flight; its default of 12 stalls QEMU. */
#define MAX_BACKGROUND 4096

static void on_init(void *context, struct fuse_conn_info *connection)
{
	(void)context;
	connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK);
	/* O_TRUNC then arrives as a request of its own, and the kernel clears set-ID bits. */
	connection->want &=
		~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ);
	connection->max_write = IMAGE_MAX_BYTES;
	connection->max_background = MAX_BACKGROUND;
	connection->congestion_threshold = MAX_BACKGROUND;
}

static void PRINTF_LIKE(2, 0)
	on_message(enum fuse_log_level level, const char *format, va_list list)
{
	char text[512];

	vsnprintf(text, sizeof(text), format, list);
	if (*text && text[strlen(text) - 1] == '\n')
		text[strlen(text) - 1] = '\0';
	log_line(level <= FUSE_LOG_WARNING ? LEVEL_WARNING : LEVEL_INFO, "%s", text);
}

static struct fuse_session *create_session(struct fs *fs, const char *options)
{
	struct fuse_lowlevel_ops operations = { .init = on_init };
	char *argv[] = { "vmcachefs", "-o", (char *)options, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args arguments = FUSE_ARGS_INIT(3, argv);

	add_name_operations(&operations);
	add_attribute_operations(&operations);
	add_directory_operations(&operations);
	add_file_operations(&operations);
	add_lock_operations(&operations);
	return fuse_session_new(&arguments, &operations, sizeof(operations), fs);
}

void fs_prepare_process(void)
{
	caller_setup();
}

int fs_open(int root, struct image_set *images, struct guest_set *guests, struct fs **result)
{
	struct link_message *device = fd_store_get(RECORD_DEVICE);
	AUTO_FREE char *name = must_format("/dev/fd/%d", take_fd(&device->fd));
	struct fs *fs = *result = must_alloc(sizeof(*fs));
	int error = nodes_init(&fs->nodes, root);

	if (error)
		return error;
	fs->images = images;
	fs->guests = guests;
	fs->handles = (struct handles){ .nodes = &fs->nodes,
					.images = images,
					.last_id = fd_store_first_id() };
	fuse_set_log_func(on_message);
	fs->session = create_session(fs, fd_store_get(RECORD_OPTIONS)->bytes);
	if (!fs->session || fuse_session_mount(fs->session, name))
		return -EIO;
	/* The kernel sends INIT once for a mount, so each worker gives libfuse the saved copy. */
	fuse_session_process_buf(
		fs->session, &(struct fuse_buf){ .size = device->length, .mem = device->bytes });
	nodes_restore(&fs->nodes);
	error = handles_restore(&fs->handles);
	if (error)
		return error;
	nodes_drop_unused(&fs->nodes);
	lock_owners_restore(&fs->handles);
	replay_records_restore();
	return 0;
}

/* Gives idle processes their quota floors back, without waiting for them to make a request. */
static void *reattach(void *argument)
{
	struct fs *fs = argument;

	handles_reattach(&fs->handles, fs->guests);
	fs->reattached = true;
	return NULL;
}

int fs_start(struct fs *fs, void (*ended)(void))
{
	int error = lock_waiters_start(fs);

	if (!error)
		error = loop_start(fs->session, ended, &fs->loop);
	if (!error)
		error = size_poller_start(fs);
	return error ? error : thread_start(&fs->reattacher, "reattach", reattach, fs);
}

bool fs_drain(struct fs *fs, nanoseconds timeout)
{
	nanoseconds deadline = monotonic_now() + timeout;

	while (!fs->reattached && monotonic_now() < deadline)
		sleep_for(MILLISECOND);
	if (fs->reattached && size_poller_pause(fs, deadline) && loop_drain(fs->loop, timeout))
		return true;
	size_poller_resume(fs);
	return false;
}

void fs_destroy(struct fs *fs)
{
	loop_finish(fs->loop);
	pthread_join(fs->reattacher, NULL);
	size_poller_stop(fs);
	lock_waiters_stop(fs);
	fuse_session_destroy(fs->session);
	handles_destroy(&fs->handles);
	nodes_destroy(&fs->nodes);
	replay_records_clear();
	free(fs);
}
