/* Watches the mount table for a mount that hides the image directory. See root_watch.h. */
#include "fs/root_watch.h"

#include <fcntl.h>
#include <poll.h>

#include "common/base/log.h"
#include "common/sys/mounts.h"

static struct {
	const char *image_dir;
	uint64_t mount_id;
	int mountinfo;
	pthread_mutex_t lock; /* held from noticing a change until `hidden` reflects it */
	bool hidden;
	bool outdated; /* the mount table could not be read, as for lack of descriptors */
} watch = { .mountinfo = -1, .lock = PTHREAD_MUTEX_INITIALIZER };

static void look(void)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list_all();
	const struct mount_entry *cover =
		mounts_find_cover(mounts, watch.mount_id, watch.image_dir);

	watch.outdated = !mounts;
	if (watch.outdated)
		return;
	if (cover && !watch.hidden)
		log_error("%s was mounted on %s after vmcachefs had started, and hides the image "
			  "directory; names are refused until vmcachefs is mounted again",
			  cover->source, cover->mount_point);
	else if (!cover && watch.hidden)
		log_info("the image directory is no longer hidden");
	watch.hidden = cover;
}

void root_watch_start(int root, const char *image_dir)
{
	struct statx status;

	/* Linux before 5.8 does not say which mount a file is on. */
	if (statx(root, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_MNT_ID, &status) < 0 ||
	    !(status.stx_mask & STATX_MNT_ID))
		return;
	watch.image_dir = image_dir;
	watch.mount_id = status.stx_mnt_id;
	watch.mountinfo = open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC);
	look();
}

void root_watch_stop(void)
{
	close_pointee(&watch.mountinfo);
}

bool root_is_hidden(void)
{
	struct pollfd change = { .fd = watch.mountinfo, .events = POLLPRI };
	WITH_LOCK(&watch.lock);

	if (poll(&change, 1, 0) > 0 || watch.outdated)
		look();
	return watch.hidden;
}
