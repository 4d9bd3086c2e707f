/*
 * Direct reads: peerd reads blocks straight from a mount's cache, through read-only descriptors
 * that the mount passes when it attaches. Most of a small fetch's time goes to waking threads, and
 * this saves waking the mount and being woken by its answer.
 *
 * peerd shares no lock with the mount, so neither can block the other. In return it can trust
 * nothing that it reads; common/block/cache_files.h explains the checks. After a miss, the mount is
 * asked as usual.
 */
#pragma once

#include "common/block/cache_layout.h"

struct direct_reader;

/*
 * Takes over the descriptors. Returns NULL unless they are files in memory, with a layout of a
 * version that we know.
 */
struct direct_reader *direct_read_open(int fds[CACHE_FILES]);
void direct_read_close(struct direct_reader *reader);

/*
 * If the block is in the cache, copies it to its destination and sets `found`, and also `kept` if
 * the mount may promise to keep it. It can miss a block that is being moved.
 *
 * A read that waits for swap holds up peerd's only event loop, and so every pool and peer. After
 * such a read, this misses every block for a while, which leaves the waiting to the mount.
 */
void direct_read_block(struct direct_reader *reader, struct wanted_block *wanted);
