/*
 * Proves that an image here and one on a peer are the same file, before the peer's digests are
 * used.
 *
 * No attribute can show that. Two files can agree in path, size and times, and two clones of a
 * volume also in inode number, birth time, file handle, and any mark that is stored on them. So the
 * proof is a live one. The asking mount takes a read lock on one byte of its file, at a random
 * offset far past the end, which is the challenge. The answering mount tests for a lock on exactly
 * that byte of its own file, and can find one only if the storage keeps one lock table for both.
 *
 * That writes nothing and changes no timestamp, but it needs locks that work between the hosts, as
 * QEMU's image locking does too. The lock is held for one question, and only once a peer has said
 * that it has such a file. The peer then remembers the challenge for that version of the file.
 */
#include <fcntl.h>
#include <xxhash.h>

#include "image/internal.h"

static uint64_t hash_of(const struct image *image, const struct file_version *file_version,
			uint64_t offset)
{
	const struct {
		struct image_key key;
		struct file_version file_version;
		uint64_t offset;
	} input = { image->key, *file_version, offset };

	return XXH3_64bits_withSeed(&input, sizeof(input), image->set->remote_digests.proof_seed);
}

uint64_t same_file_challenge(const struct image *image, const struct file_version *file_version)
{
	return MIN_CHALLENGE + hash_of(image, file_version, 0) % MIN_CHALLENGE;
}

static struct flock lock_on(uint64_t offset, short type)
{
	return (struct flock){ .l_type = type, .l_start = (off_t)offset, .l_len = 1 };
}

/* A separate open, so that its lock is not merged with that of another question. */
static void take_lock(void *argument)
{
	struct challenge_lock *held = argument;
	struct flock lock = lock_on(held->offset, F_RDLCK);
	AUTO_CLOSE int fd = backing_reopen(held->image->fd, O_RDONLY);

	held->fd = fd >= 0 && !fcntl(fd, F_OFD_SETLK, &lock) ? take_fd(&fd) : -1;
}

/* On FUSE storage such as ceph-fuse, closing alone does not release the lock. */
static void release_lock(void *argument)
{
	const struct challenge_lock *held = argument;
	struct flock lock = lock_on(held->offset, F_UNLCK);

	fcntl(held->fd, F_OFD_SETLK, &lock);
	close(held->fd);
}

struct challenge_lock same_file_lock(struct image *image, uint64_t offset)
{
	struct challenge_lock held = { image, offset, -1 };

	io_call(&image->io, IO_READS, take_lock, &held);
	return held;
}

void same_file_unlock(struct challenge_lock *held)
{
	if (held->fd >= 0)
		io_call(&held->image->io, IO_READS, release_lock, held);
}

/* Returns the type of the lock that starts at this byte and ends there, F_UNLCK, or -1. */
static int lock_at(const struct image *image, uint64_t offset)
{
	struct flock lock = lock_on(offset, F_WRLCK);

	if (fcntl(image->fd, F_OFD_GETLK, &lock) < 0)
		return -1;
	return lock.l_type == F_UNLCK || (lock.l_start == (off_t)offset && lock.l_len == 1)
		       ? lock.l_type
		       : -1;
}

/*
 * A lock on the whole file would conflict too, and CIFS does not report a lock's range. So the
 * neighbouring byte must be free, both before and after.
 */
static bool sees_challenge(const struct image *image, uint64_t offset)
{
	return lock_at(image, offset - 1) == F_UNLCK && lock_at(image, offset) == F_RDLCK &&
	       lock_at(image, offset - 1) == F_UNLCK;
}

bool same_file_is_proven(struct image *image, const struct file_version *file_version,
			 struct challenge challenge)
{
	uint64_t proof = hash_of(image, file_version, challenge.offset) | 1;
	_Atomic uint64_t *remembered =
		&image->set->remote_digests.proofs[(proof >> 1) % MAX_PROOFS];

	if (*remembered != proof && challenge.is_locked &&
	    sees_challenge(image, challenge.offset)) {
		*remembered = proof;
		return true;
	}
	return *remembered == proof;
}
