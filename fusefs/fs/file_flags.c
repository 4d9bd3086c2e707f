/*
 * The handler of ioctl requests. It passes on only those behind lsattr and chattr, since the daemon
 * would make any other with its own privileges, and behind the index's back.
 */
#include <linux/fs.h>
#include <string.h>
#include <sys/ioctl.h>

#include "fs/internal.h"

union file_flags {
	unsigned int flags;
	struct fsxattr extended;
};

/* Returns the size of the command's argument, or 0 if the command is not passed on. */
static size_t argument_size(unsigned int command)
{
	if (command == FS_IOC_GETFLAGS || command == FS_IOC_SETFLAGS)
		return sizeof(unsigned int);
	if (command == FS_IOC_FSGETXATTR || command == FS_IOC_FSSETXATTR)
		return sizeof(struct fsxattr);
	return 0;
}

static void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned int command, void *address,
		     struct fuse_file_info *info, unsigned int flags, const void *input,
		     size_t input_size, size_t output_size)
{
	WITH_HANDLE(handle, request, info);
	bool sets = _IOC_DIR(command) & _IOC_WRITE;
	size_t size = argument_size(command);
	union file_flags argument = { 0 };
	struct change *change;
	int error;

	(void)id, (void)flags;
	/*
	 * From Linux 5.13, the kernel checks the caller's ownership and capabilities, and then
	 * makes a request of its own, which has no address. One with an address has not been
	 * checked.
	 */
	if (!size || address || size != (sets ? input_size : output_size))
		return reply_status(request, -ENOTTY);
	if (sets)
		memcpy(&argument, input, size);
	change = sets ? metadata_begin(fs_of(request)->images, handle->backing.fd) : NULL;
	error = checked(ioctl(handle->backing.fd, command, &argument));
	metadata_end(change);
	if (error < 0)
		reply_status(request, error);
	else
		fuse_reply_ioctl(request, 0, &argument, sets ? 0 : size);
}

void add_file_flag_operations(struct fuse_lowlevel_ops *operations)
{
	operations->ioctl = on_ioctl;
}
