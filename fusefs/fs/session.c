/*
 * Starts and stops the filesystem: creates the FUSE session on the supervisor's descriptor, and
 * restores the previous worker's state.
 */
#include <stdio.h>

#include "fs/caller.h"
#include "fs/handshake.h"
#include "fs/internal.h"
#include "fs/lock_owner.h"
#include "fs/locks.h"
#include "fs/loop.h"
#include "fs/notifier.h"
#include "fs/pages.h"
#include "fs/replay_record.h"
#include "fs/root_watch.h"
#include "fs/size.h"
#include "handover/fd_store.h"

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
	/* An earlier release's supervisor passes "atime" on, which libfuse 3.15 no longer takes. */
	static const struct fuse_opt atime_options[] = { { "atime", 0, false },
							 { "noatime", 0, true },
							 FUSE_OPT_END };
	struct fuse_lowlevel_ops operations = { 0 };
	char *argv[] = { "vmcachefs", "-o", (char *)options, NULL };
	CLEANUP(fuse_opt_free_args) struct fuse_args arguments = FUSE_ARGS_INIT(3, argv);
	int no_atime = false;

	if (fuse_opt_parse(&arguments, &no_atime, atime_options, NULL))
		return NULL;
	fs->no_atime = no_atime;
	add_name_operations(&operations);
	add_attribute_operations(&operations);
	add_directory_operations(&operations);
	add_open_operations(&operations);
	add_file_operations(&operations);
	add_file_flag_operations(&operations);
	add_lock_operations(&operations);
	return fuse_session_new(&arguments, &operations, sizeof(operations), fs);
}

void fs_prepare_process(void)
{
	caller_setup();
}

int fs_open(int root, const char *image_dir, enum shared_mappings mappings,
	    struct image_set *images, struct guest_set *guests, struct fs **result)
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
	error = handshake_settle(fuse_session_fd(fs->session), device->bytes, device->length,
				 mappings);
	if (error)
		return error;
	/* libfuse serves nothing before it has seen INIT. The kernel ignores its late reply. */
	fuse_session_process_buf(
		fs->session, &(struct fuse_buf){ .size = device->length, .mem = device->bytes });
	nodes_restore(&fs->nodes);
	error = handles_restore(&fs->handles);
	if (error)
		return error;
	nodes_drop_unused(&fs->nodes);
	pages_restore(&fs->nodes);
	notifier_init(fuse_session_fd(fs->session));
	root_watch_start(root, image_dir);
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
	notifier_stop();
	root_watch_stop();
	free(fs);
}
