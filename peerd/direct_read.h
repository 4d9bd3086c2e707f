/*
 * Reads blocks straight from a mount's cache, which saves waking the mount and being woken by it.
 *
 * No lock is shared, so whatever is read may be stale, torn, or made up. It only says where to
 * look: the bytes count once they have the digest. Nothing is mapped, since touching a hole would
 * allocate it, and a file that shrinks would kill us.
 */
#pragma once

#include "common/block/cache_layout.h"

struct direct_reader;

/* Takes over the descriptors. Returns NULL unless they are memory, with a layout that we know. */
struct direct_reader *direct_read_open(int fds[CACHE_FILES]);
void direct_read_close(struct direct_reader *direct_reader);

/*
 * Sets `found` and `kept` if the block is there. It can miss one that is being moved. It misses all
 * for a while after it has waited for swap, since every pool and peer waited too.
 */
void direct_read_block(struct direct_reader *direct_reader, struct wanted_block *wanted);
