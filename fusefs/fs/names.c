/* The handlers of requests that look up, create, rename and remove names. */
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "fs/caller.h"
#include "fs/internal.h"
#include "fs/replay_record.h"
#include "fs/root_watch.h"

static int open_child(int directory, const char *name)
{
	return directory < 0 ? directory : open_beneath(directory, name);
}

/*
 * Makes a network filesystem fetch fresh attributes. NFS would otherwise answer from its cache
 * until the file is opened, and by then our kernel has taken the stale size, at which it cuts off
 * asynchronous reads (see size.h). A failure here shows in the stat that follows.
 */
static void refresh_attributes(int fd)
{
	statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &(struct statx){ 0 });
}

/*
 * Replies with the entry for `name`, or with `error`. The timeouts are zero, so the kernel caches
 * neither names nor attributes, and a change behind the mount shows at once.
 */
static void reply_entry(fuse_req_t request, fuse_ino_t parent, int directory, const char *name,
			int error)
{
	AUTO_CLOSE int fd = error ?: open_child(directory, name);
	struct nodes *nodes = &fs_of(request)->nodes;
	struct fuse_entry_param entry = { 0 };

	if (fd >= 0)
		refresh_attributes(fd);
	error = fd < 0 ? fd : node_enter(nodes, parent, name, fd, &entry.ino, &entry.attr);
	if (error)
		reply_status(request, error);
	else if (fuse_reply_entry(request, &entry))
		node_forget(nodes, entry.ino, 1);
}

/* Replies with a node that the kernel asks for by a file handle, and may have forgotten. */
static void reply_known_entry(fuse_req_t request, node_id id)
{
	WITH_NODE(fd, request, id);
	struct nodes *nodes = &fs_of(request)->nodes;
	struct fuse_entry_param entry = { .ino = id };
	int error;

	if (fd >= 0)
		refresh_attributes(fd);
	error = fd < 0 ? fd : node_reenter(nodes, id, fd, &entry.attr);
	if (error)
		reply_status(request, error);
	else if (fuse_reply_entry(request, &entry))
		node_forget(nodes, id, 1);
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	/* The kernel looks a name up before it opens, creates or removes it. */
	if (root_is_hidden())
		return reply_status(request, -ESTALE);
	if (!strcmp(name, "."))
		return reply_known_entry(request, parent);
	if (!strcmp(name, ".."))
		return reply_known_entry(request, node_parent(&fs_of(request)->nodes, parent));
	WITH_NODE(directory, request, parent);

	/* NFS trusts its cached names until it sees that their directory has changed. */
	if (directory >= 0)
		refresh_attributes(directory);
	reply_entry(request, parent, directory, name, 0);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
	node_forget(&fs_of(request)->nodes, id, lookups);
	fuse_reply_none(request);
}

static int make_node(fuse_req_t request, int directory, const char *name, mode_t mode, dev_t device,
		     const char *target, struct replay_record *record)
{
	WITH_CREDENTIALS(caller_credentials(request));
	mode_t masked = caller_apply_umask(request, mode);

	if (directory < 0)
		return directory;
	if (already_created(record, directory, name))
		return 0;
	if (target)
		return checked(symlinkat(target, directory, name));
	if (S_ISDIR(mode))
		return checked(mkdirat(directory, name, masked & ~S_IFMT));
	return checked(mknodat(directory, name, masked, device));
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		     dev_t device)
{
	WITH_REPLAY_RECORD(record);
	WITH_NODE(directory, request, parent);

	reply_entry(request, parent, directory, name,
		    make_node(request, directory, name, mode, device, NULL, &record));
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
	on_mknod(request, parent, name, S_IFDIR | (mode & ~S_IFMT), 0);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
	WITH_REPLAY_RECORD(record);
	WITH_NODE(directory, request, parent);

	reply_entry(request, parent, directory, name,
		    make_node(request, directory, name, 0, 0, target, &record));
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
	WITH_NODE(fd, request, id);
	char target[PATH_MAX + 1] = "";
	int length = fd < 0 ? fd : checked((int)readlinkat(fd, "", target, PATH_MAX));

	if (length < 0)
		reply_status(request, length);
	else
		fuse_reply_readlink(request, target);
}

static int add_name(fuse_req_t request, int fd, int directory, const char *name)
{
	WITH_CREDENTIALS(caller_limits(request, directory));

	return checked(linkat(AT_FDCWD, fd_path(fd).text, directory, name, AT_SYMLINK_FOLLOW));
}

/* Tells the image of an O_TMPFILE its first name, on which its policy and its record depend. */
static void name_image(struct image_set *images, int directory, const char *name)
{
	AUTO_CLOSE int named = open_child(directory, name);
	struct stat status;

	if (named >= 0 && !fstat(named, &status) && status.st_nlink == 1)
		metadata_end(metadata_begin(images, named));
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
	WITH_REPLAY_RECORD(record);
	WITH_NODE(fd, request, id);
	WITH_NODE(directory, request, parent);
	struct change *change;
	int error = MIN(0, MIN(fd, directory));

	if (!error && !already_created(&record, directory, name)) {
		change = metadata_begin(fs_of(request)->images, fd);
		error = add_name(request, fd, directory, name);
		metadata_end(change);
	}
	if (!error)
		name_image(fs_of(request)->images, directory, name);
	reply_entry(request, parent, directory, name, error);
}

static int remove_name(fuse_req_t request, fuse_ino_t parent, const char *name, int flags,
		       struct replay_record *record)
{
	WITH_NODE(directory, request, parent);
	AUTO_CLOSE int victim = open_child(directory, name);
	struct change *change;
	struct stat status;
	int error;

	if (record->repeated &&
	    (victim == -ENOENT || (victim >= 0 && inode_of(victim) != record->inode)))
		return 0;
	if (victim < 0)
		return victim;
	replay_record_note(record, inode_of(victim));
	change = metadata_begin(fs_of(request)->images, victim);
	error = checked(unlinkat(directory, name, flags));
	metadata_end(change);
	/* A removed directory may be some process's working directory, so keep it reachable. */
	if (!error && flags)
		node_moved(&fs_of(request)->nodes, victim, 0, NULL);
	else if (!error && !fstat(victim, &status) && !status.st_nlink)
		node_deleted(&fs_of(request)->nodes, victim);
	return error;
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	WITH_REPLAY_RECORD(record);

	reply_status(request, remove_name(request, parent, name, 0, &record));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	WITH_REPLAY_RECORD(record);

	reply_status(request, remove_name(request, parent, name, AT_REMOVEDIR, &record));
}

static int rename_within_limits(fuse_req_t request, int from, const char *old_name, int to,
				const char *new_name, unsigned int flags)
{
	WITH_CREDENTIALS(caller_limits(request, to));

	return checked(renameat2(from, old_name, to, new_name, flags));
}

static int move_name(fuse_req_t request, fuse_ino_t old_parent, const char *old_name,
		     fuse_ino_t new_parent, const char *new_name, unsigned int flags,
		     struct replay_record *record)
{
	struct fs *fs = fs_of(request);
	WITH_NODE(from, request, old_parent);
	WITH_NODE(to, request, new_parent);
	AUTO_CLOSE int moved = open_child(from, old_name);
	AUTO_CLOSE int replaced = open_child(to, new_name);
	struct change *moved_change, *replaced_change;
	int error;

	/* If the file is already at its new name, an earlier worker has done the rename. */
	if (record->repeated && inode_of(replaced) == record->inode) {
		node_moved(&fs->nodes, moved, old_parent, old_name);
		node_moved(&fs->nodes, replaced, new_parent, new_name);
		return 0;
	}
	if (moved < 0 || to < 0)
		return MIN(moved, to);
	replay_record_note(record, inode_of(moved));
	moved_change = metadata_begin(fs->images, moved);
	replaced_change = metadata_begin(fs->images, replaced);
	pthread_mutex_lock(&fs->nodes.renaming);
	error = rename_within_limits(request, from, old_name, to, new_name, flags);
	if (!error) {
		/* An open that has just looked up the replaced file must still reach it. */
		node_moved(&fs->nodes, replaced, old_parent,
			   flags & RENAME_EXCHANGE ? old_name : NULL);
		node_moved(&fs->nodes, moved, new_parent, new_name);
	}
	pthread_mutex_unlock(&fs->nodes.renaming);
	metadata_end(replaced_change);
	metadata_end(moved_change);
	return error;
}

static void on_rename(fuse_req_t request, fuse_ino_t old_parent, const char *old_name,
		      fuse_ino_t new_parent, const char *new_name, unsigned int flags)
{
	WITH_REPLAY_RECORD(record);

	reply_status(request, move_name(request, old_parent, old_name, new_parent, new_name, flags,
					&record));
}

void add_name_operations(struct fuse_lowlevel_ops *operations)
{
	operations->lookup = on_lookup;
	operations->forget = on_forget;
	operations->mknod = on_mknod;
	operations->mkdir = on_mkdir;
	operations->symlink = on_symlink;
	operations->readlink = on_readlink;
	operations->link = on_link;
	operations->unlink = on_unlink;
	operations->rmdir = on_rmdir;
	operations->rename = on_rename;
}
