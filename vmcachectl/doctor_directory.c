/*
 * The checks of `doctor` that images are really reached through a mount: that no later mount hides
 * it or its image directory, and that no process or overlay goes round it.
 */
#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>

#include "guest/process.h"
#include "vmcachectl/analysis/overlays.h"
#include "vmcachectl/doctor.h"

/* Each costs a read from storage. */
#define MAX_CHECKED_FILES 10000

#define MIGRATION_REMEDY                                                                    \
	"before you migrate, turn off libvirt's changes of the disks' owner, and then use " \
	"virsh migrate --unsafe; see the guide's libvirt.md"

static bool is_in_place(const struct mount_entry *mount, const char *image_dir)
{
	return !strcmp(mount->mount_point, image_dir);
}

static void close_directory(DIR **directory)
{
	if (*directory)
		closedir(*directory);
}

struct open_file {
	char link[64]; /* its entry under /proc */
	char path[PATH_MAX];
};

/* Finds a descriptor of this type by which the process reaches `image_dir` but not the mount. */
static bool find_open_file(int pid, const struct mount_entry *mount, const char *image_dir,
			   mode_t type, struct open_file *file)
{
	AUTO_FREE char *path = must_format("/proc/%d/fd", pid);
	CLEANUP(close_directory) DIR *descriptors = opendir(path);
	struct statx status;

	for (const struct dirent *entry; descriptors && (entry = readdir(descriptors));) {
		ssize_t length;
		const char *below;

		snprintf(file->link, sizeof(file->link), "/proc/%d/fd/%.16s", pid, entry->d_name);
		length = readlink(file->link, file->path, sizeof(file->path) - 1);
		file->path[MAX(length, 0)] = '\0';
		below = *file->path == '/' ? path_below(file->path, image_dir) : NULL;
		if (below && (type == S_IFDIR) == !*below &&
		    !statx(AT_FDCWD, file->link, AT_STATX_DONT_SYNC, STATX_TYPE, &status) &&
		    (status.stx_mode & S_IFMT) == type &&
		    makedev(status.stx_dev_major, status.stx_dev_minor) != mount->device)
			return true;
	}
	return false;
}

/* Returns the guest's name on QEMU's command line, or else the name of the program. */
static char *describe_process(int pid)
{
	AUTO_FREE char *path = must_format("/proc/%d", pid);
	AUTO_CLOSE int process = open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);

	return process_name(process);
}

static bool is_daemon(int pid)
{
	AUTO_FREE char *path = must_format("/proc/%d/comm", pid);
	AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
	char name[32] = "";

	return fd >= 0 && read(fd, name, sizeof(name) - 1) > 0 && !strcmp(name, "vmcachefs\n");
}

static void check_processes(struct checkup *checkup, const struct mount_entry *mount,
			    const char *image_dir)
{
	CLEANUP(close_directory) DIR *processes = opendir("/proc");
	struct open_file file;

	for (const struct dirent *entry; processes && (entry = readdir(processes));) {
		int pid = (int)strtol(entry->d_name, NULL, 10);
		AUTO_FREE char *name = NULL;

		if (!pid || pid == getpid() || is_daemon(pid) ||
		    !find_open_file(pid, mount, image_dir, S_IFREG, &file))
			continue;
		name = describe_process(pid);
		report(checkup, "bypass", VERDICT_WARNING,
		       is_in_place(mount, image_dir)
			       ? "restart or migrate it when you can; its locks are honoured "
				 "meanwhile"
			       : "give it the path under the mount, or mount in place",
		       "%s (process %d) has %s open behind the mount, so it is not cached", name,
		       pid, file.path);
	}
}

struct overlay_search {
	struct checkup *checkup;
	const struct mount_entry *mounts;
	const char *path, *shown_path;
	size_t files;
};

static int check_overlay(const char *path, const struct stat *status, void *context)
{
	struct overlay_search *search = context;
	AUTO_CLOSE int fd = S_ISREG(status->st_mode) ? open_untouched(path, O_DIRECT) : -1;
	AUTO_FREE char *base = NULL;
	struct backing backing = { .fd = fd, .direct = fd };
	struct disk disk;

	/* An open without O_DIRECT could get an NFS delegation, so that is the second choice. */
	if (fd == -EINVAL)
		backing = (struct backing){ .fd = fd = open_untouched(path, 0), .direct = -1 };
	if (fd < 0)
		return EXIT_SUCCESS;
	disk = disk_open(&backing, status->st_size);
	base = backing_path_outside(&disk, search->mounts);
	if (base)
		report(search->checkup, "backing", VERDICT_WARNING, OVERLAY_REMEDY,
		       "%s%s names its backing file by the absolute path %s, which is read with no "
		       "cache",
		       search->shown_path, path + strlen(search->path), base);
	return ++search->files < MAX_CHECKED_FILES ? EXIT_SUCCESS : ENOUGH_FILES;
}

void check_overlays(struct checkup *checkup, char *path, const char *shown_path)
{
	CLEANUP(mounts_free) struct mount_entry *mounts = mounts_list();

	if (!access(path, R_OK))
		each_file(path, check_overlay,
			  &(struct overlay_search){ checkup, mounts, path, shown_path, 0 });
}

/* These are the types that libvirt takes for shared storage. */
static bool is_shared_type(const char *type)
{
	static const char *const shared[] = { "nfs",	     "nfs4", "ceph",   "cifs",
					      "smb3",	     "gfs2", "ocfs2",  "afs",
					      "gpfs",	     "acfs", "beegfs", "fuse.glusterfs",
					      "fuse.quobyte" };

	for (size_t i = 0; i < ARRAY_SIZE(shared); i++)
		if (!strcmp(type, shared[i]))
			return true;
	return false;
}

/* For a FUSE filesystem, libvirt goes by the first of the mounts on the same point. */
static bool shows_through(const struct mount_entry *beneath, const struct mount_entry *mount)
{
	return !strcmp(beneath->type, GLUSTERFS_TYPE) &&
	       !strcmp(beneath->mount_point, mount->mount_point);
}

static void check_mount_table(struct checkup *checkup, const struct mount_entry *mount,
			      const char *image_dir)
{
	CLEANUP(mounts_free) struct mount_entry *all = mounts_list_all();
	const struct mount_entry *cover = mounts_find_cover(all, mount->id, mount->mount_point);
	const struct mount_entry *beneath = mounts_find_id(all, mount->parent_id);

	if (cover)
		report(checkup, "mount", VERDICT_FAILURE,
		       "stop the guests, unmount both, and mount the storage before vmcachefs",
		       "%s is hidden by %s, which was mounted later on %s, so nothing is cached",
		       mount->mount_point, cover->source, cover->mount_point);
	if (is_in_place(mount, image_dir) && beneath && is_shared_type(beneath->type) &&
	    !shows_through(beneath, mount))
		report(checkup, "migrate", VERDICT_NOTE, MIGRATION_REMEDY,
		       "libvirt no longer sees that %s is on shared storage (%s), and refuses to "
		       "migrate its guests",
		       image_dir, beneath->type);
}

void check_directory(struct checkup *checkup, const struct mount_entry *mount, char *image_dir,
		     int worker)
{
	struct open_file root;
	/* Under a mount in place, only the worker's descriptor still leads to the storage. */
	char *storage = is_in_place(mount, image_dir) &&
					find_open_file(worker, mount, image_dir, S_IFDIR, &root)
				? root.link
				: image_dir;

	check_mount_table(checkup, mount, image_dir);
	check_images(checkup, storage, image_dir);
	check_overlays(checkup, storage, image_dir);
	check_processes(checkup, mount, image_dir);
}
