/* Answers FUSE_INIT, and keeps the answer for later workers. See handshake.h. */
#include "fs/handshake.h"

#include <linux/capability.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/prctl.h>

#include "handover/fd_store.h"
#include "image/image.h"

/* FUSE_DIRECT_IO_ALLOW_MMAP, which kernel headers before Linux 6.7 lack. */
#define ALLOW_MMAP ((uint64_t)1 << 36)

/* The protocol version that our requests and replies follow. Later features have flags. */
#define PROTOCOL_MINOR 36

/* Linux 6.9. Before it, ALLOW_MMAP makes the writes of every file run one at a time. */
#define MINOR_OF_FREE_MAPPINGS 40

/* Asynchronous requests that the kernel keeps in flight; its default of 12 stalls QEMU. */
#define MAX_BACKGROUND 4096

/*
 * Without FUSE_ATOMIC_O_TRUNC, O_TRUNC arrives as a request of its own, and without
 * FUSE_HANDLE_KILLPRIV the kernel clears set-ID bits. FUSE_PASSTHROUGH must stay out: a mapping
 * would then write to the backing file without the index being told.
 */
#define WANTED_FLAGS                                                                              \
	(FUSE_ASYNC_READ | FUSE_ASYNC_DIO | FUSE_BIG_WRITES | FUSE_MAX_PAGES | FUSE_POSIX_LOCKS | \
	 FUSE_FLOCK_LOCKS | FUSE_POSIX_ACL | FUSE_DONT_MASK | FUSE_AUTO_INVAL_DATA |              \
	 FUSE_EXPORT_SUPPORT | FUSE_INIT_EXT)

/* The body of RECORD_HANDSHAKE. A mount that an earlier release started has none. */
static uint64_t agreed_flags;

static const char *missing[6];

static int answer(int device, uint64_t unique, const struct fuse_init_in *offer, uint64_t flags)
{
	struct {
		struct fuse_out_header header;
		struct fuse_init_out body;
	} reply = {
		.header = { .len = sizeof(reply), .unique = unique },
		.body = { .major = FUSE_KERNEL_VERSION,
			  .minor = PROTOCOL_MINOR,
			  .max_readahead = offer->max_readahead,
			  .flags = (uint32_t)flags,
			  .flags2 = flags >> 32,
			  .max_background = MAX_BACKGROUND,
			  .congestion_threshold = MAX_BACKGROUND,
			  .max_write = IMAGE_MAX_BYTES,
			  .time_gran = 1,
			  .max_pages = IMAGE_MAX_BYTES / getpagesize() },
	};

	agreed_flags = flags;
	fd_store_put(RECORD_HANDSHAKE, 0, &agreed_flags, sizeof(agreed_flags), -1);
	return MIN(checked((int)write(device, &reply, sizeof(reply))), 0);
}

/*
 * The kernel stops sending a request once it has been told that it is unknown, as the earlier
 * release may have done for O_TMPFILE and birth times. That release's systemd unit also withholds a
 * capability, which no descendant can regain.
 */
static void list_missing_features(uint64_t offered, uint64_t wanted)
{
	size_t count = 0;

	missing[count++] = "file_handles";
	missing[count++] = "tmpfile";
	/* It came with the same kernel as that flag. */
	if (offered & ALLOW_MMAP)
		missing[count++] = "birth_time";
	if (offered & wanted & ALLOW_MMAP)
		missing[count++] = "shared_mappings";
	if (!geteuid() && !prctl(PR_CAPBSET_READ, CAP_LINUX_IMMUTABLE))
		missing[count++] = "immutable_flag";
}

int handshake_settle(int device, const void *request, size_t length, enum shared_mappings mappings)
{
	const struct link_message *record = fd_store_get(RECORD_HANDSHAKE);
	const struct fuse_in_header *header = request;
	struct fuse_init_in offer = { 0 };
	uint64_t offered, wanted = WANTED_FLAGS;

	memcpy(&offer, header + 1, MIN(length - sizeof(*header), sizeof(offer)));
	offered = offer.flags | (offer.flags & FUSE_INIT_EXT ? (uint64_t)offer.flags2 << 32 : 0);
	if (mappings == MAPPINGS_YES ||
	    (mappings == MAPPINGS_AUTO && offer.minor >= MINOR_OF_FREE_MAPPINGS))
		wanted |= ALLOW_MMAP;
	if (fd_store_start()->generation == 1)
		return answer(device, header->unique, &offer, offered & wanted);
	if (record)
		memcpy(&agreed_flags, record->bytes, sizeof(agreed_flags));
	else
		list_missing_features(offered, wanted);
	return 0;
}

bool handshake_allows_shared_mappings(void)
{
	return agreed_flags & ALLOW_MMAP;
}

const char *const *handshake_missing_features(void)
{
	return missing;
}
