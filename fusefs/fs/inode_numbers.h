/*
 * The inode numbers that the mount shows.
 *
 * The mount has one device number, but the image directory may span subvolumes, datasets and other
 * mounts, each of which numbers its inodes from the start. Tools such as tar and cp take two files
 * with the same device and inode number for one. So a file on the image directory's own filesystem
 * shows its real number, and any other shows that number XORed with a hash of its filesystem.
 *
 * This needs no table, so the numbers are the same for every worker and every mount. Within a
 * filesystem it keeps them distinct, and equal for hard links. Two filesystems can collide only if
 * their hashes agree in all the bits above their largest inode number, which for 32-bit numbers is
 * one pair in two thousand million.
 */
#pragma once

#include <stdint.h>
#include <sys/types.h>

/* Returns what to XOR the inode numbers of `device` with. `fd` is any file on that device. */
uint64_t inode_number_mask(dev_t root_device, dev_t device, int fd);
