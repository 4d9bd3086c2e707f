/* Mounting, and what is agreed with the kernel. */
#include <stdio.h>

#include "fs/caller.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "fs/state.h"

/* Asynchronous requests that the kernel keeps in flight; its default of 12 stalls QEMU. */
#define MOST_BACKGROUND 4096

static void on_init(void *context, struct fuse_conn_info *connection)
{
	(void)context;
	connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK);
	/* O_TRUNC then arrives as a request of its own, and the kernel clears set-ID bits. */
	connection->want &=
		~(FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV | FUSE_CAP_SPLICE_READ);
	connection->max_write = IMAGE_MOST_BYTES;
	connection->max_background = MOST_BACKGROUND;
	connection->congestion_threshold = MOST_BACKGROUND;
}

/* What libfuse last said while mounting, which is the cause if that fails. */
static struct problem *mount_problem;

static void PRINTF_LIKE(2, 0)
	on_message(enum fuse_log_level level, const char *format, va_list list)
{
	char text[512];

	vsnprintf(text, sizeof(text), format, list);
	if (*text && text[strlen(text) - 1] == '\n')
		text[strlen(text) - 1] = '\0';
	if (mount_problem && level <= FUSE_LOG_ERR)
		problem_set(mount_problem, 0, "%s", text);
	else
		log_line(level <= FUSE_LOG_WARNING ? LEVEL_WARNING : LEVEL_INFO, "%s", text);
}

static struct fuse_session *create_session(struct fs *fs, const char *options)
{
	struct fuse_lowlevel_ops operations = { .init = on_init };
	char *words[] = { "vmcachefs", "-o", (char *)options, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args arguments = FUSE_ARGS_INIT(3, words);

	add_name_operations(&operations);
	add_attribute_operations(&operations);
	add_directory_operations(&operations);
	add_file_operations(&operations);
	add_lock_operations(&operations);
	return fuse_session_new(&arguments, &operations, sizeof(operations), fs);
}

int fs_mount(int root, struct image_set *images, struct guest_set *guests, const char *mount_point,
	     const char *options, struct fs **result, struct problem *problem)
{
	struct problem cause = { "see the message above" };
	struct fs *fs = must_alloc(sizeof(*fs));
	int error = nodes_init(&fs->nodes, root);

	fs->images = images;
	fs->guests = guests;
	fs->handles.nodes = &fs->nodes;
	fs->handles.shares = image_set_shares(images);
	mount_problem = &cause;
	fuse_set_log_func(on_message);
	if (error)
		problem_set(&cause, 0, "%s", strerror(-error));
	else if (!(fs->session = create_session(fs, options)) ||
		 fuse_session_mount(fs->session, mount_point))
		error = -EIO;
	mount_problem = NULL;
	if (error) {
		fs_destroy(fs);
		return problem_set(problem, error, "cannot mount on %s: %s", mount_point,
				   cause.text);
	}
	*result = fs;
	return 0;
}

int fs_start(struct fs *fs, void (*ended)(void))
{
	caller_setup();
	return lock_waiters_start(fs) ?: loop_start(fs->session, ended, &fs->loop);
}

void fs_destroy(struct fs *fs)
{
	if (fs->loop)
		loop_finish(fs->loop);
	lock_waiters_stop(fs);
	if (fs->session) {
		fuse_session_unmount(fs->session);
		fuse_session_destroy(fs->session);
	}
	handles_destroy(&fs->handles);
	nodes_destroy(&fs->nodes);
	free(fs);
}
