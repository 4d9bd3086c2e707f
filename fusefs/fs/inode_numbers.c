/* Hashes a filesystem's identity, to keep its inode numbers apart. See inode_numbers.h. */
#include "fs/inode_numbers.h"

#include <linux/magic.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <xxhash.h>

#define ZFS_SUPER_MAGIC 0x2fc12fc1

uint64_t inode_number_mask(dev_t root_device, dev_t device, int fd)
{
	uint64_t identity[2] = { 0, device };
	struct statfs filesystem;

	if (device == root_device)
		return 0;
	/*
	 * Subvolumes and datasets get their device numbers in the order of first use, but have a
	 * lasting and unique f_fsid. That of other filesystems may be 0, or shared with a clone.
	 */
	if (!major(device) && !fstatfs(fd, &filesystem) &&
	    ((uint32_t)filesystem.f_type == BTRFS_SUPER_MAGIC ||
	     filesystem.f_type == ZFS_SUPER_MAGIC)) {
		identity[0] = (uint32_t)filesystem.f_type;
		memcpy(&identity[1], &filesystem.f_fsid, sizeof(identity[1]));
	}
	return XXH3_64bits(identity, sizeof(identity)) | (uint64_t)1 << 63;
}
